package proxy

import (
	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/blocking"
	"github.com/ideaproxy/ideaproxy/internal/proxy/catalog"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/forward"
	"github.com/ideaproxy/ideaproxy/internal/proxy/local"
	"github.com/ideaproxy/ideaproxy/internal/proxy/pubsub"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/internal/proxy/split"
	"github.com/ideaproxy/ideaproxy/internal/proxy/transaction"
	"github.com/ideaproxy/ideaproxy/internal/proxy/wholepool"
)

// families is all that a loop knows of the families of commands.
type families struct {
	handlers [command.Kinds]client.Handler // by the Kind in the command table; nil if unsupported

	// onReset frees what is kept for a client, which has gone or has sent RESET.
	onReset []func(*client.Client)
	// onChange hears of each change to the directory. The mover waits until passed, unless nil, reports true.
	onChange []func(*pool.Change) (passed func() bool)
	onTick   []func() // at least ten times a second
	onTrim   []func() // once a second, to drop scratch space
	onClose  []func() // when the loop ends
}

// setUp makes a loop's families. A new family is added here, and nowhere else in the loop.
func (d *dispatcher) setUp(s *Server, l *loop) {
	commands := catalog.New(l.events, l.backends, &s.reviser)
	scripts := script.New(l.backends, &s.scripts)
	blockers := blocking.New(l.router)
	forwarded := forward.New(l.backends, l.router, scripts, blockers)
	splits := split.New(l.router, &l.events.Buffers, l.counters)
	locals := local.New(l.backends, l.router, s, d.reset)
	transactions := transaction.New(l.router, forwarded, scripts, locals)
	subscribers := pubsub.New(l.events, l.backends)

	*d = dispatcher{backends: l.backends, router: l.router, counters: l.counters, catalog: commands, transactions: transactions}
	d.families = families{
		handlers: [command.Kinds]client.Handler{
			command.Keyed:       forwarded.Serve,
			command.Script:      forwarded.Serve,
			command.AnyNode:     forwarded.ServeAnywhere,
			command.Publish:     l.router.SendHome,
			command.SplitGet:    splits.Serve,
			command.SplitSet:    splits.Serve,
			command.SplitCount:  splits.Serve,
			command.Local:       locals.Serve,
			command.WholePool:   wholepool.Handler(&s.scripts),
			command.Transaction: transactions.Serve,
			command.Subscribe:   subscribers.Serve,
		},
		onReset:  []func(*client.Client){transactions.Reset, subscribers.Reset},
		onChange: []func(*pool.Change) func() bool{transactions.Changed, blockers.Changed, subscribers.Changed},
		onTick:   []func(){subscribers.Tick, commands.Tick},
		onTrim:   []func(){splits.Trim, transactions.Trim, d.trim},
		onClose:  []func(){subscribers.Close},
	}
}

func (f *families) reset(c *client.Client) {
	for _, hook := range f.onReset {
		hook(c)
	}
}

func (f *families) changed(c *pool.Change) (waits []func() bool) {
	for _, hook := range f.onChange {
		if passed := hook(c); passed != nil {
			waits = append(waits, passed)
		}
	}
	return waits
}

func runHooks(hooks []func()) {
	for _, hook := range hooks {
		hook()
	}
}
