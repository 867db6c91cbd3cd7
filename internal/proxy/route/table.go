package route

import (
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/store"
)

var holdForPlace = hold.ForPool("LOADING the key's group has no node yet; see `ideaproxy status`")

// locateInTable is locate in a grouped pool, where no unit is absent and none is looked up.
func (r *Router) locateInTable(view *pool.View, name store.Unit, readOnly bool) (*backend.Conn, *hold.Reason) {
	if !view.Ready {
		return nil, hold.ForDirectory(r.backends.Pool().Problem())
	}
	e := view.Table.Entry(name)
	conn := r.backends.Of(e.Node)
	switch {
	case e.Mark == 0 && conn != nil:
		r.counters.CacheHits++
		return conn, nil
	case e.Mark == store.Moving || e.Mark == store.Conflicted:
		return r.follow(e, readOnly)
	case view.Complete(): // its node has left, and it is about to be given another
		return nil, holdForPlace
	}
	for _, n := range view.Nodes {
		if err := n.Link.Err(); err != nil { // the key may be there
			return nil, hold.NodeDown(n.Name, err)
		}
	}
	return nil, holdForPlace
}
