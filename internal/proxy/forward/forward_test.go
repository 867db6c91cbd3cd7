package forward

import (
	"bytes"
	"testing"

	"github.com/ideaproxy/ideaproxy/store"
)

func TestASortMayReadOnlyKeysThatShareItsUnit(t *testing.T) {
	for line, allowed := range map[string]bool{
		"SORT k LIMIT 0 5":            true,
		"SORT {t}k BY {t}w:* GET #":   true,
		"SORT {t}k BY {u}w:*":         false,
		"SORT {t}k BY {t}w:* GET v:*": false,
		"SORT k BY k*":                false,
	} {
		if h := checkSortPatterns(store.Naming{HashTag: "{}", Bits: 64}, bytes.Fields([]byte(line))); (h == nil) != allowed {
			t.Errorf("%s: %+v", line, h)
		}
	}
}
