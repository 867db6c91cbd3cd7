package proxy

import (
	"context"
	"regexp"
	"strings"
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
	sources  map[uint64]bool // by a hash that is faster than SHA-1
	needKeys map[string]bool // by SHA-1
}

func (s *scripts) spread(source []byte) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.sources) >= maxScripts || s.sources[xxhash.Sum64(source)]
}

func (s *scripts) needsKeys(sha []byte) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.needKeys[strings.ToLower(string(sha))]
}

func (s *scripts) add(source, sha string) {
	needsKeys := usesKeys([]byte(source))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sources == nil {
		s.sources, s.needKeys = map[uint64]bool{}, map[string]bool{}
	}
	if len(s.sources) < maxScripts {
		s.sources[xxhash.Sum64String(source)], s.needKeys[sha] = true, needsKeys && sha != ""
	}
}

func (s *scripts) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sources, s.needKeys = nil, nil
}

var calls = regexp.MustCompile(`redis\.p?call\s*\(\s*['"](\w+)['"]`)

// usesKeys reports whether a script plainly calls a command on keys.
func usesKeys(source []byte) bool {
	for _, call := range calls.FindAllSubmatch(source, -1) {
		if spec := command.Lookup(call[1:]); spec != nil {
			switch spec.Kind {
			case command.Keyed, command.SplitGet, command.SplitSet, command.SplitCount, command.WholePool:
				return true
			}
		}
	}
	return false
}

var holdForUndeclared = refuse("ERR this script uses keys and declares none, so it would see one node's only; pass them in KEYS")

func (l *loop) prepareScript(c *client, spec *command.Spec) *hold {
	known, script, keyless := &l.server.scripts, l.cmd.Args[1], string(l.cmd.Args[2]) == "0"
	switch spec.Name {
	case "evalsha", "evalsha_ro":
		if keyless && known.needsKeys(script) {
			return holdForUndeclared
		}
	case "eval", "eval_ro":
		if keyless && usesKeys(script) {
			return holdForUndeclared
		}
		if !known.spread(script) {
			source := string(script)
			return l.await(c, func(ctx context.Context, p *pool.Pool) func() *hold {
				sha, _ := p.LoadScript(ctx, source) // the EVAL itself will say what is wrong
				known.add(source, sha)
				return func() *hold { return nil }
			})
		}
	}
	return nil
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
