package explorer

import (
	"errors"
	"strings"
	"sync"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

// pieceBytes makes one key large. Its name alone is longer, so it stays large whatever is written to it.
const pieceBytes = 256

var large = "n1:live:busy:" + strings.Repeat("x", pieceBytes)

func moveInPieces(w *world, a *actor) error {
	return a.operate(func(m *mover.Mover) error { return m.Move(a.ctx, large, w.either(a, "n2", "n0"), mover.Consent{}) })
}

// moveAndGetStuck has a move's source refuse writes from its commit on. Another key moves while that move is parked.
func moveAndGetStuck(w *world, a *actor) error {
	var refusing error
	w.onStep.set(a.name, func(step mover.Step) {
		if step == mover.Committed {
			refusing = w.refuseWrites("n1")
		}
	})
	err := a.operate(func(m *mover.Mover) error {
		_ = m.Move(a.ctx, contested, w.either(a, "n2", "n0"), mover.Consent{}) // meant to fail
		return m.Move(a.ctx, tagged, "n2", mover.Consent{})
	})
	w.onStep.set(a.name, nil)
	return errors.Join(err, refusing, w.acceptWrites("n1"))
}

// stepHooks lets an operation act at the steps of one proxy's mover.
type stepHooks struct {
	mu      sync.Mutex
	byProxy map[string]func(mover.Step)
}

func (h *stepHooks) set(proxy string, hook func(mover.Step)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byProxy == nil {
		h.byProxy = map[string]func(mover.Step){}
	}
	h.byProxy[proxy] = hook
}

func (h *stepHooks) run(proxy string, step mover.Step) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if hook := h.byProxy[proxy]; hook != nil {
		hook(step)
	}
}
