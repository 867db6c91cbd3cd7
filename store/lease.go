package store

import (
	"context"
	"strconv"
	"strings"
	"time"
)

var (
	leaseScript  = script("lease")
	updateScript = script("table", "batch", "topology", "groups", "update")
	purgeScript  = script("purge")
)

// Lease makes its holder the pool's one mover, until a later one is granted.
// Renew may be called beside the other methods; they must not overlap.
type Lease struct {
	Token uint64 // higher than that of every earlier lease of the generation

	// Only the lease's holder can change these, and Apply updates them, so they are always current.
	Ready   bool
	Serving bool // as in [State]
	Nodes   Topology
	Journal []byte // a note of unfinished work, for whichever mover comes next
	Format  Format
	Table   TableState

	store *Store
	ttl   time.Duration
	step  uint64 // rises with each update, so that a delayed copy of one is refused
}

// Acquire takes the lease, or returns [ErrLeased]; a caller who asks again
// within 50 ms keeps its place. Others may take the lease once it has gone
// ttl without a Renew.
func (s *Store) Acquire(ctx context.Context, caller string, ttl time.Duration) (*Lease, error) {
	r, err := s.run(ctx, leaseScript, "acquire", caller, milliseconds(ttl)).StringSlice()
	if err != nil {
		return nil, err
	}
	nodes, err := decodeTopology(r[2])
	if err != nil {
		return nil, err
	}
	return &Lease{
		Token: number(r[0]), Ready: r[1] == "1", Serving: r[6] == "1", Nodes: nodes, Journal: []byte(r[3]), Format: formatOf(r[4], r[5]),
		Table: parseTableState(r[7:]), store: s, ttl: ttl,
	}, nil
}

// Renew extends the lease. Nil proves that no later one has been granted.
func (l *Lease) Renew(ctx context.Context) error {
	return l.store.run(ctx, leaseScript, "renew", l.token(), milliseconds(l.ttl)).Err()
}

// Release ends the lease.
func (l *Lease) Release(ctx context.Context) error {
	return l.store.run(ctx, leaseScript, "release", l.token()).Err()
}

func (l *Lease) token() string { return strconv.FormatUint(l.Token, 10) }

// Swap replaces a unit's entry if it is Old, either as Walk or as Peek shows it.
type Swap struct {
	Unit     Unit
	Old, New Entry

	Done  bool  // the answer
	Found Entry // what stood in the way, as Peek shows it
}

// Update is one atomic change. The directory serves nobody else meanwhile,
// so keep it to a few thousand swaps.
type Update struct {
	Swaps []Swap
	// Announce logs the swapped units, and asks proxies for a barrier on these
	// nodes. An update that sets Nodes, Table, Serve or Ready is always announced.
	Announce bool
	Barrier  []uint32

	Nodes   Topology     // unless nil
	Journal []byte       // unless nil; empty removes it
	Serve   bool         // lets proxies serve while the rebuild goes on
	Ready   bool         // ends the rebuild
	Expect  int64        // entries to make room for if there are none, or a rebuild is being served, which saves growing step by step
	Moved   []string     // keys about to vanish from their old node, for [Store.Moved]
	Table   *TableUpdate // unless nil

	upgraded bool // ends an upgrade
}

// Apply makes the update, answers its swaps, and returns the log position.
// After an error it may have been made or not: release the lease, and look again under the next.
func (l *Lease) Apply(ctx context.Context, u Update) (seq uint64, err error) {
	// One call adds only some thousands of buckets to a guarded table, so repeat it until the count stops rising.
	for had := uint64(0); u.Expect > 0 && had != max(l.store.buckets.Load(), 1); {
		had = max(l.store.buckets.Load(), 1)
		if _, err := l.apply(ctx, Update{Expect: u.Expect}); err != nil {
			return 0, err
		}
	}
	return l.apply(ctx, u)
}

func (l *Lease) apply(ctx context.Context, u Update) (seq uint64, err error) {
	var barrier []byte
	swaps := l.store.newBatch(len(u.Swaps))
	for _, swap := range u.Swaps {
		swaps.add(swap.Unit, swap.Old, swap.New)
	}
	for _, id := range u.Barrier {
		barrier = Entry{Node: id}.append(barrier)
	}
	var topology, statuses, journal string
	if u.Nodes != nil {
		topology, statuses = u.Nodes.encode()
	}
	if len(u.Journal) > 0 {
		journal = "+" + string(u.Journal)
	} else if u.Journal != nil {
		journal = "-"
	}
	var milestone string // a field of meta to set
	if u.Ready {
		milestone = "ready"
	} else if u.Serve {
		milestone = "serving"
	}
	l.step++
	args := []string{
		l.token(), strconv.FormatUint(l.step, 10), boolArg(u.Announce || milestone != "" || u.Nodes != nil || u.Table != nil),
		string(barrier), topology, statuses, journal, milestone,
		joinKeys(u.Moved), strconv.Itoa(1 + len(u.Moved)/16), strconv.FormatInt(u.Expect, 10), boolArg(u.upgraded),
	}
	reply, err := l.store.runBatch(ctx, updateScript, swaps, append(args, u.Table.args()...)...)
	if err != nil {
		return 0, err
	}
	words := strings.Fields(reply)
	for i, word := range words[1:] {
		swap := &u.Swaps[i]
		swap.Done = word == "+"
		if !swap.Done {
			swap.Found = parseEntry(word)
		}
	}
	l.Ready = l.Ready || u.Ready
	l.Serving = l.Serving || milestone != ""
	if u.Nodes != nil {
		l.Nodes = u.Nodes
	}
	if u.Journal != nil {
		l.Journal = u.Journal
	}
	if u.Table != nil {
		l.Table.Seq = number(words[0])
	}
	if u.Table != nil && u.Table.Replace {
		l.Table.Grouping = u.Table.Grouping
		l.Table.RegroupedTo = max(l.Table.RegroupedTo, u.Table.RegroupedTo)
	}
	return number(words[0]), nil
}

func boolArg(on bool) string {
	if on {
		return "1"
	}
	return "0"
}

// Purge deletes the entries that earlier generations left behind, and those that a table of groups has replaced.
func (s *Store) Purge(ctx context.Context) error {
	for cursor := "0"; ; {
		var err error
		if cursor, err = s.run(ctx, purgeScript, cursor).Text(); err != nil || cursor == "0" {
			return err
		}
	}
}
