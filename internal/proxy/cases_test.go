package proxy_test

import (
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

var (
	caseWord       = regexp.MustCompile(`(?s)"[^"]*"|[^ ]+`)
	needsAnotherDB = regexp.MustCompile(`(?i)^(move|swapdb) `)
	// Their replies depend on the clock.
	clockBound = regexp.MustCompile(`(?i)^(xadd \S+ .*\*|p?ttl|xinfo|xpending|p?expiretime) `)
)

// The public compatibility cases, with one Redis as the judge of each reply.
func TestCompatibilityCases(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile("../../../shared/data/redis-cases.json")
	if err != nil {
		t.Skip("the public cases are not beside the checkout:", err)
	}
	var cases []struct {
		Name    string
		Command []string
		Binary  bool `json:"command_binary"`
		Sorted  bool `json:"sort_result"`
	}
	if err := json.Unmarshal(text, &cases); err != nil {
		t.Fatal(err)
	}
	addrs := []string{proxytest.New(t, 4, briskTimers...).Start().Addr().String(), redistest.Start(t, briskTimers...).Addr}
	passed := 0
	for _, c := range cases {
		var transcripts [2]string
		for i, addr := range addrs {
			conn := proxytest.Dial(t, addr)
			conn.Want("FLUSHALL", "+OK")
			for _, command := range c.Command {
				reply := conn.Do(caseWords(command, c.Binary)...)
				if v, _ := resp.Decode([]byte(reply)); c.Sorted || clockBound.MatchString(command) {
					reply = shape(v, c.Sorted)
				}
				transcripts[i] += reply
			}
			conn.Close()
		}
		if transcripts[0] == transcripts[1] {
			passed++
		} else if !needsAnotherDB.MatchString(c.Command[len(c.Command)-1]) {
			t.Errorf("%s: %q\nproxy %q\nRedis %q", c.Name, c.Command, transcripts[0], transcripts[1])
		}
	}
	t.Logf("%d of %d cases", passed, len(cases))
}

func caseWords(command string, binary bool) []string {
	words := caseWord.FindAllString(command, -1)
	for i, word := range words {
		if words[i] = strings.Trim(word, `"`); binary {
			words[i], _ = strconv.Unquote(`"` + word + `"`)
		}
	}
	return words
}

// shape describes a reply without its order, or else without its values.
func shape(v resp.Value, values bool) string {
	var parts []string
	for _, elem := range v.Elems {
		parts = append(parts, shape(elem, values))
	}
	if values {
		slices.Sort(parts)
		parts = append(parts, string(v.Text), strconv.FormatInt(v.Int, 10))
	}
	return string(v.Kind) + strconv.FormatBool(v.Int < 0) + "(" + strings.Join(parts, ",") + ")"
}
