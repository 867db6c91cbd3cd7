package wholepool

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestMatchesAgreesWithRedis(t *testing.T) {
	client, r := redistest.Start(t).Client, rand.New(rand.NewPCG(5, 6))
	random := func(alphabet string, most int) string {
		text := make([]byte, r.IntN(most+1))
		for i := range text {
			text[i] = alphabet[r.IntN(len(alphabet))]
		}
		return string(text)
	}
	for range 300 {
		client.Set(t.Context(), random(`aabc-]\*^`, 4), 1, 0)
	}
	keys := client.Keys(t.Context(), "*").Val()
	for range 3000 {
		pattern := random(`abc**?[[]]^-\`, 7)
		matched := client.Keys(t.Context(), pattern).Val()
		for _, key := range keys {
			if want := slices.Contains(matched, key); matches(pattern, key) != want {
				t.Fatalf("%q against %q: Redis says %v", pattern, key, want)
			}
		}
	}
}
