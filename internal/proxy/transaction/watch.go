package transaction

import (
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxWatched is how many keys one client may watch.
const maxWatched = 100_000

// watch is a client's watched keys, which are all on the node of its private connection.
// It has no keys while that connection is being dialled.
type watch struct {
	conn   backend.Private
	socket link.Socket // that the node was told to watch them on
	keys   [][]byte
	units  []store.Unit
	broken bool // one of them was marked for a move, or has moved
}

func (w *watch) active() bool { return w != nil && len(w.keys) > 0 }

// failed reports whether a write to one of the keys may have gone unseen.
func (w *watch) failed() bool {
	return w.broken || w.conn.Retired() || !w.conn.IsOpen() || w.conn.Identity() != w.socket
}

// preferred is where a gather should bring the client's keys, or nil.
func (w *watch) preferred() *backend.Conn {
	if w == nil {
		return nil
	}
	return w.conn.Conn
}

func (f *Family) watch(c *client.Client, cmd *client.Command) *hold.Reason {
	if c.Replies.InFlight() > 0 {
		return hold.ForReplies
	}
	w, added := f.watches[c], cmd.Args[1:]
	if w == nil {
		w = &watch{}
		f.watches[c] = w
	}
	if w.active() && w.failed() { // the transaction will fail anyway
		c.Reply(resp.OK)
		return nil
	}
	f.keys = append(append(f.keys[:0], w.keys...), added...)
	if len(f.keys) > maxWatched {
		return hold.Refuse("ERR a client may watch at most 100000 keys")
	}
	shared, h := f.router.Together(c, f.keys, true, w.preferred())
	if h != nil {
		return h
	}
	if w.active() && !w.conn.IsTo(shared) {
		w.broken = true
		c.Reply(resp.OK)
		return nil
	}
	if h := w.conn.Borrow(shared, &c.Replies); h != nil {
		return h
	}
	w.socket = w.conn.Identity()
	w.keys = appendCopies(w.keys, added)
	w.units = append(w.units, f.router.Units(added)...)
	c.Keep(client.KeptSize(added...))
	c.Replies.RunAlone()
	w.conn.Send(cmd.Frame, backend.Recipient{Slot: c.Expect()})
	return nil
}
