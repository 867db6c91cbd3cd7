package e2e

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	busyCells = 150
	// maxIndeterminate is how many such writes retire a cell. The checker's work is exponential in them.
	maxIndeterminate = 3
)

// workload is random operations on a changing set of cells.
type workload struct {
	*history

	mu            sync.Mutex
	cells         []cell         // all that were ever busy
	busy          [busyCells]int // indexes of cells
	indeterminate map[cell]int
	unique        int
}

func newWorkload() *workload {
	w := &workload{history: newHistory(), indeterminate: map[cell]int{}}
	for slot := range w.busy {
		w.renew(slot)
	}
	return w
}

func (w *workload) renew(slot int) {
	w.busy[slot], w.cells = len(w.cells), append(w.cells, newCell(len(w.cells)))
}

func (w *workload) next(rng *rand.Rand) (cell, operation) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// Low slots are hot, so that clients collide; high ones rest long enough to be swept.
	slot := rng.IntN(1 + rng.IntN(busyCells))
	if w.indeterminate[w.cells[w.busy[slot]]] >= maxIndeterminate {
		w.renew(slot)
	}
	w.unique++
	c := w.cells[w.busy[slot]]
	return c, randomOperation(rng, c, w.unique)
}

// hotKey returns a key that clients are likely to use soon.
func (w *workload) hotKey(rng *rand.Rand) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.cells[w.busy[rng.IntN(busyCells/10)]].key(rng.IntN(2))
}

// drive is one client of one proxy, until ctx ends.
func (w *workload) drive(ctx context.Context, rng *rand.Rand, proxy int, addr string) {
	conn := client{addr: addr}
	defer conn.close()
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		if conn.connect() != nil {
			time.Sleep(10 * time.Millisecond)
			continue
		}
		c, op := w.next(rng)
		if !w.perform(&conn, proxy, c, op).indeterminate() {
			continue
		}
		if !op.readOnly {
			w.mu.Lock()
			w.indeterminate[c]++
			w.mu.Unlock()
		}
		time.Sleep(10 * time.Millisecond) // errors come fast, and would use up the cells
	}
}
