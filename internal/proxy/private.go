package proxy

import (
	"fmt"
	"slices"
	"time"
)

// A client that blocks or watches borrows a connection of its own.
const (
	maxPrivate  = 2048 // for each node and loop
	privateIdle = 10 * time.Second
)

// borrow makes *slot a private connection to a shared backend's node, and says why it cannot be used yet.
func (l *loop) borrow(c *client, slot **backend, shared *backend) *hold {
	if *slot != nil && (*slot).shared != shared {
		l.giveBack(slot)
	}
	if *slot == nil {
		// The one used last, so that the others go idle and close.
		i := len(shared.spare) - 1
		for i >= 0 && shared.spare[i].head != nil {
			i--
		}
		switch {
		case i >= 0:
			*slot = shared.spare[i]
			shared.spare = slices.Delete(shared.spare, i, i+1)
		case shared.private >= maxPrivate:
			return refuse(fmt.Sprintf("ERR too many clients are blocked or watching on node %s", shared.node.Name))
		default:
			*slot = &backend{node: shared.node, shared: shared, stats: shared.stats}
			shared.private++
			l.backends = append(l.backends, *slot)
		}
		(*slot).owner = c
	}
	return l.usable(*slot)
}

func (l *loop) giveBack(slot **backend) {
	if b := *slot; b != nil {
		b.owner, b.progress, *slot = nil, l.now, nil
		b.shared.spare = append(b.shared.spare, b)
	}
}

// tendPrivate reports whether a private connection is finished with.
func (l *loop) tendPrivate(b *backend) bool {
	if b.blocked != nil {
		l.tendBlocked(b)
	}
	if b.owner != nil || b.head != nil || b.dialing || b.open && !b.retired && l.now-b.progress < privateIdle {
		return false
	}
	l.disconnect(b, "")
	b.shared.private--
	b.shared.spare = slices.DeleteFunc(b.shared.spare, func(other *backend) bool { return other == b })
	return true
}
