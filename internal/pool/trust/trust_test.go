package trust

import (
	"errors"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestADirectoryIsBelievedOnlyIfANodeVouchesAndNoneObjects(t *testing.T) {
	errInUse := errors.New("in use")
	var (
		current  = Vote{Sealed: true, Verdict: seal.Current, Position: 5}
		ahead    = Vote{Sealed: true, Verdict: seal.Current, Position: 6}
		taken    = Vote{Sealed: true, Verdict: seal.Taken}
		inUse    = Vote{Sealed: true, Verdict: seal.Taken, Refusal: errInUse}
		unsealed = Vote{Verdict: seal.Missing}
		silent   = Vote{Err: errors.New("down")}
		oldProxy = Vote{Verdict: seal.Missing, Peers: []node.Peer{{Name: node.Name{Role: node.Data, Generation: "g", Owner: "old"}}}}
	)
	for name, c := range map[string]struct {
		format   store.Format
		believed bool
		votes    []Vote
		disowned bool
		doubt    error
	}{
		"one vouches":                     {store.Guarded, false, []Vote{silent, unsealed, current}, false, nil},
		"another directory took a node":   {store.Guarded, true, []Vote{current, taken}, true, ErrUnvetted},
		"and its proxies are still there": {store.Guarded, true, []Vote{current, inUse}, false, errInUse},
		"it is an older copy":             {store.Guarded, true, []Vote{current, ahead}, true, ErrUnvetted},
		"no node has a seal":              {store.Guarded, false, []Vote{unsealed}, true, ErrUnvetted},
		"the silent one may have":         {store.Guarded, false, []Vote{unsealed, silent}, false, ErrUndecided},
		"silence ends no belief":          {store.Guarded, true, []Vote{silent}, false, nil},
		"format 1, not in use":            {store.Unguarded, false, []Vote{unsealed}, false, ErrUnverified},
		"format 1, with its own proxies":  {store.Unguarded, false, []Vote{oldProxy}, false, nil},
	} {
		disowned, doubt := Directory{Generation: "g", Seq: 5, Format: c.format, Believed: c.believed}.Count(c.votes)
		if disowned != c.disowned || !errors.Is(doubt, c.doubt) {
			t.Errorf("%s: disowned is %v, and the doubt %v", name, disowned, doubt)
		}
	}
}

func TestAnOutcomeHoldsForItsGenerationOnly(t *testing.T) {
	var o Outcome
	o.Set("g", nil)
	if o.Doubt("g") != nil || !errors.Is(o.Doubt("h"), ErrUnvetted) || o.ForgetDoubt() {
		t.Fatal("after a belief")
	}
	if first, again := o.Set("g", ErrUndecided), o.Set("g", ErrUndecided); !first || again {
		t.Errorf("a doubt was news at first: %v; and again: %v", first, again)
	}
	if !o.ForgetDoubt() || !errors.Is(o.Doubt("g"), ErrUnvetted) {
		t.Error("a forgotten doubt must not become a belief")
	}
}
