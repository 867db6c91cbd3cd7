package proxy

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/redisproc"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// faultTimeout is both proxies' timeout, as twemproxy's own examples have it.
const faultTimeout = "timeout: 400"

// faultRun is the settings of `bench proxy faults`.
type faultRun struct {
	*lab
	keys, fields, listMB int
	outage               time.Duration
}

// faultGroup is the faults that share a kind of pool.
type faultGroup struct {
	name    string
	measure func(faultRun) error
}

var faultGroups = []faultGroup{
	{"directory", faultRun.measureLostDirectory},
	{"grouped", faultRun.measureGroupedOutage},
	{"full", faultRun.measureFullNode},
	{"huge", faultRun.measureHugeKeys},
}

func faultsCommand(l *lab) *cobra.Command {
	r := faultRun{lab: l}
	var names, only []string
	for _, g := range faultGroups {
		names = append(names, g.name)
	}
	cmd := &cobra.Command{
		Use:   "faults",
		Short: "Report the errors and the longest wait under each fault, beside twemproxy's",
		Args:  cobra.NoArgs,
	}
	cmd.Flags().IntVar(&r.keys, "keys", 1_000_000, "keys of the pool that loses its directory")
	cmd.Flags().IntVar(&r.fields, "fields", 5_000_000, "fields of the huge hash")
	cmd.Flags().IntVar(&r.listMB, "list-mb", 600, "megabytes of the huge list")
	cmd.Flags().DurationVar(&r.outage, "outage", time.Minute, "how long the grouped pool is without its directory")
	cmd.Flags().StringSliceVar(&only, "only", names, "run only these: "+strings.Join(names, ", "))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if r.keys < 1000 || r.fields < 1 || r.listMB < 1 {
			return errors.New("--keys must be 1000 or more, and --fields and --list-mb 1 or more")
		}
		if i := slices.IndexFunc(only, func(name string) bool { return !slices.Contains(names, name) }); i >= 0 {
			return fmt.Errorf("--only %q: want one of %s", only[i], strings.Join(names, ", "))
		}
		return l.run(cmd.Context(), cmd.OutOrStdout(), func(*lab) error { return r.measure(only) })
	}
	return cmd
}

func (r faultRun) measure(only []string) error {
	fmt.Fprintln(r.out, "| Fault | Through | Commands | Answered | Errors | Longest wait | No more errors after | Note |")
	fmt.Fprintln(r.out, "|---|---|---|--:|--:|--:|--:|---|")
	for _, g := range faultGroups {
		if !slices.Contains(only, g.name) {
			continue
		}
		if err := g.measure(r); err != nil {
			return fmt.Errorf("%s: %w", g.name, err)
		}
		r.stopAll()
	}
	return nil
}

// row prints what a stream's clients saw. Errors that lasted to the end have no recovery.
func (r faultRun) row(fault, through, commands string, all summary, recovery, observed time.Duration, note string) {
	recovered := recovery.Round(time.Millisecond).String()
	if all.failed == 0 {
		recovered = "-"
	} else if recovery > observed-observed/10 {
		recovered = "they go on"
	}
	fmt.Fprintf(r.out, "| %s | %s | %s | %d | %d | %v | %s | %s |\n",
		fault, through, commands, all.ok, all.failed, all.longest.Round(time.Millisecond), recovered, note)
}

// fleet is some proxies of one kind, on the same nodes.
type fleet struct {
	name    string
	proxies []*contender
	nodes   []*redisproc.Server
}

func (l *lab) fleet(name string, proxies, nodes int, settings ...string) (*fleet, error) {
	f := &fleet{name: name}
	var addrs []string
	for range nodes {
		s, err := l.server()
		if err != nil {
			return nil, err
		}
		f.nodes = append(f.nodes, s)
		addrs = append(addrs, s.Addr)
	}
	for range proxies {
		c := &contender{name: name, nodes: addrs}
		if err := l.start(c, append(slices.Clone(settings), faultTimeout, `hash_tag: "{}"`)...); err != nil {
			return nil, err
		}
		f.proxies = append(f.proxies, c)
	}
	return f, nil
}

// plainFleet is a fleet of one proxy, with a directory of its own if it needs one.
func (l *lab) plainFleet(name string, nodes int) (*fleet, error) {
	if name == twemproxyName {
		return l.fleet(name, 1, nodes)
	}
	directory, err := l.server()
	if err != nil {
		return nil, err
	}
	return l.fleet(name, 1, nodes, "directory: redis://"+directory.Addr)
}

// replicate returns a new replica of a server, once it is in sync.
func (l *lab) replicate(master *redisproc.Server) (*redisproc.Server, error) {
	if _, _, err := l.ask(master.Addr, "CONFIG", "SET", "repl-diskless-sync-delay", "0"); err != nil {
		return nil, err
	}
	replica, err := l.server()
	if err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(master.Addr)
	if _, _, err := l.ask(replica.Addr, "REPLICAOF", host, port); err != nil {
		return nil, err
	}
	for {
		info, _, err := l.ask(master.Addr, "INFO", "replication")
		if err != nil {
			return nil, err
		}
		if strings.Contains(string(info), "state=online") {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	// It is sent nothing more until its first acknowledgement, up to a second later.
	confirm := [][]string{{"PUBLISH", "any", ""}, {"WAIT", "1", "0"}}
	return replica, drive(l.ctx, master.Addr, 0, len(confirm), func(i int) []string { return confirm[i] }, nil)
}

// useKeys reads keys that hold value, and writes one in ten again.
func useKeys(depth int, pause time.Duration, pick func() string) *stream {
	stored := resp.AppendBulk(nil, value)
	return &stream{depth: depth, pause: pause, next: func() ([]string, []byte) {
		if rand.IntN(10) == 0 {
			return []string{"SET", pick(), value}, resp.OK
		}
		return []string{"GET", pick()}, stored
	}}
}

// newKeys writes keys that have never existed. format takes a number.
func newKeys(format string, pause time.Duration) *stream {
	var last atomic.Int64
	last.Store(time.Now().UnixNano())
	return &stream{depth: 1, pause: pause, next: func() ([]string, []byte) {
		return []string{"SET", fmt.Sprintf(format, last.Add(1)), value}, resp.OK
	}}
}

// sample returns some of the names that start with prefix on each of the nodes.
func (l *lab) sample(prefix string, nodes ...*redisproc.Server) (names []string, err error) {
	for _, n := range nodes {
		found, _, err := l.ask(n.Addr, "EVAL", `return table.concat(redis.call('SCAN', 0, 'MATCH', ARGV[1], 'COUNT', 100000)[2], ' ')`, "0", prefix+"*")
		if err != nil {
			return nil, err
		}
		names = append(names, strings.Fields(string(found))...)
	}
	return names, nil
}

func pickFrom(names []string) func() string {
	return func() string { return names[rand.IntN(len(names))] }
}
