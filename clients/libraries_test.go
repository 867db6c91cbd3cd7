//go:build clients

package clients

import "testing"

// Each script holds its own assertions, and exits with an error if one fails.
func TestLibraries(t *testing.T) {
	for name, command := range map[string][]string{
		"redis-py":   {python, "testdata/redis_py.py"},
		"ioredis":    {"node", "testdata/ioredis.js"},
		"node-redis": {"node", "testdata/node-redis.js"},
	} {
		t.Run(name, func(t *testing.T) {
			p := startPool(t)
			run(t, "", command[0], command[1], p.host, p.port)
			p.checkDirectory(t)
		})
	}
}
