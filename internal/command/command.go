// Package command owns the table of Redis 7.0's commands: where their keys are, what they do to them,
// and how the proxy routes them. It does no I/O: it learns the commands of newer servers and of
// modules from replies that its caller has read from the nodes.
//
// Throughout, args is a whole request, with the command's name at args[0].
package command

import (
	"strings"
)

// Kind says how the proxy serves a command.
type Kind uint8

// The kinds of command.
const (
	Unsupported Kind = iota // answered with an error
	Keyed                   // forwarded whole to the node of its keys
	SplitGet                // split by node; the values are put back in order
	SplitSet                // split by node, in key-value pairs
	SplitCount              // split by node; the counts are added
	Local                   // answered by the proxy
	AnyNode                 // every node gives the same answer
	Script                  // as Keyed, but it may have no keys
	WholePool               // run on every node, off the loop
	Transaction             // queued by the proxy, and sent whole to one node
	Subscribe               // made on every node
	Publish                 // sent to one node, the same for all channels

	Kinds // how many there are
)

// Spec describes one command. Specs are shared and must not be changed.
type Spec struct {
	Name    string // lower case; "object|encoding" for a subcommand
	ID      int    // into Names; 0 for a command that is not in the table
	Arity   int    // len(args), or -n for at least n
	Kind    Kind
	Write   bool // Redis's own flag, which scripts do not carry
	Creates bool // may create a key that is absent, so its keys must be claimed
	// Trailing is how many arguments follow the keys of a split command. Every part gets them.
	Trailing int

	keys        keyFinder     // nil if it has none
	timeout     timeoutFinder // nil if it never blocks
	subcommands []*Spec
	smallReply  bool // it is listed in smallReplies
}

// ReadOnly reports whether the command leaves its keys' values as they are. Redis flags PFCOUNT so, but it stores the count.
func (s *Spec) ReadOnly() bool { return !s.Write && !s.Creates && s.Name != "pfcount" }

// ArityOK reports whether n words, the name included, satisfy the arity.
func (s *Spec) ArityOK(n int) bool {
	return n == s.Arity || s.Arity < 0 && n >= -s.Arity
}

// AppendKeys appends the command's keys to dst, as slices of args. It appends
// nothing if the arguments are so malformed that Redis will refuse them without
// looking at a key; any node can then word the error.
func (s *Spec) AppendKeys(dst, args [][]byte) [][]byte {
	if s.keys == nil || !s.ArityOK(len(args)) {
		return dst
	}
	return s.keys(dst, args)
}

// Timeout returns the position of a blocking command's timeout, or 0 if this
// form does not block. The arity must be right.
func (s *Spec) Timeout(args [][]byte) int {
	if s.timeout == nil {
		return 0
	}
	return s.timeout(args)
}

// smallReplies lists the common commands whose reply is a number, a status or a short name, whatever the data.
var smallReplies = strings.Fields(`
	del exists expire expireat expiretime persist pexpire pexpireat pexpiretime pttl rename renamenx restore touch ttl type unlink copy
	append decr decrby getbit incr incrby incrbyfloat mset msetnx psetex set setbit setex setnx setrange strlen
	hdel hexists hincrby hincrbyfloat hlen hmset hset hsetnx
	linsert llen lpush lpushx lrem lset ltrim rpush rpushx
	sadd scard sismember smove srem
	zadd zcard zcount zincrby zrank zrem zremrangebylex zremrangebyrank zremrangebyscore zrevrank zscore
	geoadd pfadd pfcount publish spublish xack xadd xdel xlen xtrim`)

// Values returns how many values of unknown size the reply may hold. A collection counts as one.
func (s *Spec) Values(args [][]byte) int {
	switch {
	case s.Kind == SplitGet:
		return len(args) - 1 - s.Trailing
	case !s.smallReply:
		return 1
	case len(args) > 3 && s.Name == "set":
		for _, option := range args[3:] {
			if isWord(option, "get") {
				return 1
			}
		}
	}
	return 0
}
