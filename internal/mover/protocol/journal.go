package protocol

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// journals are all the unsettled moves: any that are parked or have lent the lease, and at most one other. No two share a unit.
type journals []*journal

// storedJournals is how the directory holds them once one is parked, which only a guarded directory
// allows. Until then it holds the one journal by itself, as releases that know only format 1 expect.
type storedJournals struct {
	Moves journals `json:"moves"`
}

// journals returns the unsettled moves.
func (l *Lease) journals() (journals, error) {
	if len(l.granted.Journal) == 0 {
		return nil, nil
	}
	var stored struct {
		storedJournals
		journal
	}
	if err := json.Unmarshal(l.granted.Journal, &stored); err != nil {
		return nil, fmt.Errorf("the directory's journal is damaged; delete the pool's meta key to rebuild: %w", err)
	}
	if stored.Moves == nil {
		return journals{&stored.journal}, nil
	}
	return stored.Moves, nil
}

// encode returns the value for [store.Update], which is empty if there are none. Numbers and strings cannot fail to encode.
func (js journals) encode() (text []byte) {
	switch {
	case len(js) == 0:
		text = []byte{}
	case len(js) == 1 && js[0].Parked == "":
		text, _ = json.Marshal(js[0])
	default:
		text, _ = json.Marshal(storedJournals{js})
	}
	return text
}

func (js journals) with(j *journal) journals { return append(slices.Clone(js), j) }

func (js journals) without(j *journal) journals {
	return slices.DeleteFunc(slices.Clone(js), func(other *journal) bool { return other == j })
}

func (js journals) units() map[store.Unit]bool {
	units := map[store.Unit]bool{}
	for _, j := range js {
		for _, u := range j.Units {
			units[u] = true
		}
	}
	return units
}

// forSeal returns the moves that a node has a part in, as its seal records them.
func (js journals) forSeal(id uint32) (moves []*seal.Move) {
	for _, j := range js {
		if j.involves(id) {
			moves = append(moves, seal.NewMove(j.FromRun, j.ToRun, j.Units))
		}
	}
	return moves
}
