package proxy

import (
	"context"
	"regexp"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// maxScripts is how many scripts a proxy spreads. Later ones reach only the node that runs them.
const maxScripts = 10_000

// scripts is those that this proxy has sent to every node. Clients count on
// an EVAL making EVALSHA work, whatever its keys and wherever they move.
type scripts struct {
	mu       sync.RWMutex
	bySource map[uint64]reach // by a hash that is faster than SHA-1
	bySHA    map[string]reach
}

// reach is what a script's text shows that it may touch.
type reach uint8

const (
	reachesNothing reach = iota
	reachesKeys
	reachesPool
)

var (
	comments = regexp.MustCompile(`(?s)"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|--\[\[.*?\]\]|--[^\n]*`)
	calls    = regexp.MustCompile(`redis\.p?call\b\s*(?:\(\s*['"](\w+)['"])?`)
)

func reachOf(source []byte) (most reach) {
	code := comments.ReplaceAllFunc(source, func(match []byte) []byte {
		if match[0] == '-' {
			return nil
		}
		return match // a string, which may hold two dashes
	})
	for _, call := range calls.FindAllSubmatch(code, -1) {
		switch spec := command.Lookup(call[1:]); {
		case spec != nil && oneOf(spec, "flushall", "flushdb", "dbsize", "randomkey"):
			return reachesPool
		case spec == nil || spec.Kind != command.Publish && spec.Kind != command.Local && spec.Name != "time":
			most = reachesKeys
		}
	}
	return most
}

// find returns a script's reach, and whether it need not be spread.
func (s *scripts) find(source []byte) (_ reach, spread bool) {
	s.mu.RLock()
	r, spread := s.bySource[xxhash.Sum64(source)]
	full := len(s.bySource) >= maxScripts
	s.mu.RUnlock()
	if !spread {
		r = reachOf(source)
	}
	return r, spread || full
}

func (s *scripts) findSHA(sha []byte) reach {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.bySHA[string(sha)]
}

func (s *scripts) add(source, sha string) {
	r := reachOf([]byte(source))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bySource == nil {
		s.bySource, s.bySHA = map[uint64]reach{}, map[string]reach{}
	}
	if len(s.bySource) < maxScripts {
		if s.bySource[xxhash.Sum64String(source)] = r; sha != "" {
			s.bySHA[sha] = r
		}
	}
}

func (s *scripts) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bySource, s.bySHA = nil, nil
}

var (
	holdForUndeclared = refuse("ERR this script may use keys and declares none, so it would see one node's only; pass them in KEYS")
	holdForOneNode    = refuse("ERR this script calls a command on the whole database, and would run it on one node only")
)

func (l *loop) prepareScript(c *client, spec *command.Spec) *hold {
	known, script := &l.server.scripts, l.cmd.Args[1]
	r, spread := reachesNothing, true
	switch spec.Name {
	case "evalsha", "evalsha_ro":
		r = known.findSHA(script)
	case "eval", "eval_ro":
		r, spread = known.find(script)
	}
	switch {
	case r == reachesPool:
		return holdForOneNode
	case r == reachesKeys && string(l.cmd.Args[2]) == "0":
		return holdForUndeclared
	case spread:
		return nil
	}
	source := string(script)
	return l.await(c, func(ctx context.Context, p *pool.Pool) func() *hold {
		sha, _ := p.LoadScript(ctx, source) // the EVAL itself will say what is wrong
		known.add(source, sha)
		return func() *hold { return nil }
	})
}

// scriptWork is the work of a SCRIPT or FUNCTION subcommand that must reach every node.
func (s *Server) scriptWork(name string, args []string) job {
	return func(ctx context.Context, p *pool.Pool) ([]byte, error) {
		switch name {
		case "script|load":
			sha, err := p.LoadScript(ctx, args[2])
			if err == nil {
				s.scripts.add(args[2], sha)
			}
			return resp.AppendBulk(nil, sha), err
		case "script|exists":
			have, err := p.HaveScripts(ctx, args[2:])
			reply := resp.AppendArray(nil, len(have))
			for _, has := range have {
				reply = resp.AppendInt(reply, flag(has))
			}
			return reply, err
		case "script|flush":
			defer s.scripts.reset()
			return replyOK, p.FlushScripts(ctx, args)
		case "script|kill", "function|kill":
			return replyOK, p.Kill(ctx, args)
		}
		reply, err := p.Amend(ctx, args)
		if name == "function|load" {
			return resp.AppendBulk(nil, reply.Text), err
		}
		return replyOK, err
	}
}

func flag(on bool) int64 {
	if on {
		return 1
	}
	return 0
}
