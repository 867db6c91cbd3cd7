package explorer

import (
	"fmt"
	"sync"
)

// trip is one round trip of an operation.
type trip struct {
	// name is the server, the command, and which of the operation's uses of
	// that command it is. Unlike a position, it survives a change of order.
	name      string
	position  int  // among the operation's round trips, from 0
	repeat    bool // the operation has used this command before
	writes    bool
	directory bool
}

// polling is the requests that a proxy repeats with nothing to do, by their signatures.
type polling map[string]bool

// signature is the same for each repetition of a background request. Those
// to the directory carry a log position, so their arguments are left out.
func signature(r request) string {
	if r.server == directoryName {
		return r.label()
	}
	return string(r.frames)
}

// tripCounter picks an operation's round trips out of its proxy's requests.
type tripCounter struct {
	polling polling

	mu    sync.Mutex
	trips []trip
	uses  map[string]int  // by label
	asked map[string]bool // of the directory, since the last request to a node
}

func newTripCounter(p polling) *tripCounter {
	return &tripCounter{polling: p, uses: map[string]int{}, asked: map[string]bool{}}
}

// count returns the name of the request's round trip, or "" if it is not one of the operation's.
func (c *tripCounter) count(r request) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	directory := r.server == directoryName
	switch {
	case c.polling[signature(r)], r.preparatory():
		return ""
	case !directory:
		clear(c.asked)
	case r.commands[0].name() == "EVAL": // the retry of a script that was not loaded yet
		return ""
	case c.asked[string(r.frames)]: // a wait, which polls as often as timing has it
		return ""
	default:
		c.asked[string(r.frames)] = true
	}
	label := r.label()
	c.uses[label]++
	name := fmt.Sprintf("%s.%d", label, c.uses[label])
	c.trips = append(c.trips, trip{
		name:      name,
		position:  len(c.trips),
		repeat:    c.uses[label] > 1,
		writes:    r.writes(),
		directory: directory,
	})
	return name
}

func (c *tripCounter) counted() []trip {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.trips
}
