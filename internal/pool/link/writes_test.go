package link

import (
	"fmt"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

func TestANodeNearItsLimitDoesNotFlap(t *testing.T) {
	var last error
	for _, step := range []struct {
		used, expires int
		policy        string
		closed        bool
	}{
		{94, 0, "noeviction", false},
		{96, 0, "noeviction", true},
		{91, 0, "noeviction", true},
		{89, 0, "noeviction", false},
		{94, 0, "noeviction", false},
		{99, 0, "allkeys-lru", false},
		{99, 10, "volatile-lru", false},
		{99, 0, "volatile-lru", true},
	} {
		const format = "\nused_memory:%d\r\nmaxmemory:100\r\nmaxmemory_policy:%s\r\ndb0:keys=20,expires=%d,avg_ttl=0\r\n"
		last = lackOfRoom(node.Info(fmt.Sprintf(format, step.used, step.policy, step.expires)), last)
		if (last != nil) != step.closed {
			t.Errorf("%+v: %v", step, last)
		}
	}
}
