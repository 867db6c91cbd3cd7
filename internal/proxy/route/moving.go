package route

import (
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/store"
)

// followMoving is follow for a unit that is being moved.
func (r *Router) followMoving(e store.Entry, readOnly bool) (*backend.Conn, *hold.Reason) {
	source, destination := r.backends.Of(e.Node), r.backends.Of(e.Destination())
	// A source that has restarted may have lost keys that a recovery will give back to it.
	if readOnly && e.Has(store.Readable) && source != nil && source.Node().Clean() {
		return source, nil
	}
	for _, end := range []*backend.Conn{source, destination} {
		if end != nil && end.Node().Link.Err() != nil {
			return nil, hold.NodeDown(end.Node().Name, end.Node().Link.Err()) // the move cannot end without it
		}
	}
	if e.Has(store.Parked) && source != nil && destination != nil {
		return nil, &hold.Reason{Kind: hold.Failed, Error: "TRYAGAIN the key's move from node " + source.Node().Name + " to node " +
			destination.Node().Name + " is stuck until both take writes; the log has the refusal"}
	}
	return nil, hold.ForMove
}
