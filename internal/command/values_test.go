package command

import (
	"bytes"
	"slices"
	"testing"
)

func TestValues(t *testing.T) {
	for _, name := range smallReplies {
		if !slices.Contains(Names(), name) {
			t.Errorf("%s is not a command", name)
		}
	}
	for request, want := range map[string]int{
		"GET k": 1, "MGET a b c": 3, "SET k get": 0, "SET k v EX 1": 0, "SET k v NX GeT": 1, "LPOP k": 1, "DEL a b": 0, "EVAL s 0": 1,
	} {
		args := bytes.Fields([]byte(request))
		if got := Lookup(args).Values(args); got != want {
			t.Errorf("%s: got %d, want %d", request, got, want)
		}
	}
}
