package backend

import (
	"bytes"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Listener owns a feed: a connection that only subscribes. It calls the feed's Connect, Expire and Close itself.
type Listener interface {
	// Connected is called for each new socket. sameServer says that the node has run on since the last one was lost.
	Connected(feed *Conn, sameServer bool)
	// Message is given each published message, which it may change.
	Message(push []byte)
	HasTopics() bool
}

// NewFeed returns a feed that has no node yet. Its traffic is not counted.
func (s *Set) NewFeed(l Listener) *Conn { return &Conn{set: s, stats: &stats.Node{}, listener: l} }

// SetNode tells a feed its node, as a newer view has it.
func (c *Conn) SetNode(n *pool.Node) { c.node = n }

// isMessage tells a published message from a reply, or from a confirmation, which is a push too.
func isMessage(reply []byte) bool {
	if reply[0] != '>' {
		return false
	}
	_, rest := resp.Header(reply)
	kind, _ := resp.Cut(rest)
	return bytes.HasSuffix(kind, []byte("message\r\n"))
}
