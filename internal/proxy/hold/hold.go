// Package hold names the reasons why a command cannot go now. It owns no state.
//
// Whatever dispatches a command returns nil if it has sent or answered it. Otherwise it returns a
// Reason, and has sent nothing: the command stays in its client's buffer, to fail or be dispatched afresh.
// Only Blocked is returned for a command that was sent: it stays in the buffer too, in case it must be sent again.
package hold

import (
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Reason is what a command waits for, and its error if that does not come.
type Reason struct {
	Kind  Kind
	Error string // as the client gets it, with its code
}

// Kind says what ends a wait.
type Kind uint8

// The kinds of Reason.
const (
	Refused  Kind = iota // nothing: the command is wrong, and fails now
	Failed               // nothing: the pool cannot serve it, and it fails now
	Pool                 // a node or the directory becoming usable, within the pool's timeout
	Move                 // the end of a move
	Room                 // a node reading its backlog; the node's own timeout bounds that
	Replies              // the replies to the client's earlier commands
	Lookup               // the directory's answer
	Work                 // work off the loop
	Blocking             // the reply to a blocking command
)

// The waits that have no error of their own, or always the same one.
var (
	ForMove    = &Reason{Move, "TRYAGAIN the key is still being moved"}
	ForRoom    = &Reason{Kind: Room}
	ForReplies = &Reason{Kind: Replies}
	ForLookup  = &Reason{Kind: Lookup}
	ForWork    = &Reason{Kind: Work}
	Blocked    = &Reason{Kind: Blocking}
)

// Refusals in Redis's own words.
var (
	Syntax     = Refuse("ERR syntax error")
	NotInteger = Refuse("ERR value is not an integer or out of range")
	NoDatabase = Refuse("ERR DB index is out of range")
)

// Refuse fails a command at once.
func Refuse(message string) *Reason { return &Reason{Refused, message} }

// ForPool has a command wait, and fail with the message once the pool's timeout has passed.
func ForPool(message string) *Reason { return &Reason{Pool, message} }

// WrongArity refuses a command that has too many arguments, or too few.
func WrongArity(name string) *Reason {
	return Refuse("ERR wrong number of arguments for '" + name + "' command")
}

// Unsupported refuses a command that Redis has and the proxy does not.
func Unsupported(name string) *Reason {
	return Refuse("ERR ideaproxy does not support the '" + name + "' command")
}

// NodeDown fails a command whose node cannot be used. A node that is busy or loading says so itself.
func NodeDown(name string, cause error) *Reason {
	if node.HasCode(cause, "BUSY") || node.HasCode(cause, "LOADING") {
		return Refuse(cause.Error())
	}
	return &Reason{Failed, fmt.Sprintf("ERR cannot reach node %s: %v", name, cause)}
}

// ForDirectory has a command wait for a rebuild, and fails it for any other problem of the directory.
func ForDirectory(problem error) *Reason {
	if problem == nil || errors.Is(problem, store.ErrStale) {
		problem = store.ErrRebuilding
	}
	if errors.Is(problem, store.ErrRebuilding) {
		return ForPool("LOADING " + problem.Error())
	}
	return &Reason{Failed, "ERR " + problem.Error()}
}

// Message words an error for a client. It passes on a node's own as it is.
func Message(err error) string {
	if own, ok := errors.AsType[node.Error](err); ok {
		return string(own)
	}
	return ForDirectory(err).Error
}
