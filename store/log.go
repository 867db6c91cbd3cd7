package store

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	stateScript    = script("state")
	registryScript = script("registry")
	turnScript     = script("turn")
)

// State is the directory as of a log position, and what changed since an earlier one.
type State struct {
	Seq        uint64
	Ready      bool // not being rebuilt
	Serving    bool // Ready, or so far rebuilt that the nodes can be asked for the rest
	Unattended bool // it is not Serving or a move is unfinished, and no mover holds the lease
	Entries    int64
	Format     Format
	Epoch      uint64 // as [Store.Epoch] would return it
	Table      TableState

	Nodes   Topology // nil if unchanged
	Changed []Unit   // entries to drop from a cache
	Gap     bool     // the log no longer reaches back so far: drop them all
	Barrier []uint32 // the nodes whose commands in flight must finish before Seq is acknowledged
	Records []string // of the table of groups; only [Store.Follow] reads them
}

// State returns the state, with the changes after log position after. The first position is 1.
func (s *Store) State(ctx context.Context, after uint64) (State, error) {
	return s.state(ctx, after, false)
}

// Follow is State with the later records of the table of groups. If one has replaced the table, they start with that one.
func (s *Store) Follow(ctx context.Context, after uint64) (State, error) {
	return s.state(ctx, after, true)
}

func (s *Store) state(ctx context.Context, after uint64, withRecords bool) (State, error) {
	before := s.writes.Load()
	r, err := s.run(ctx, stateScript, strconv.FormatUint(after, 10), boolArg(withRecords)).StringSlice()
	if err == nil {
		err = s.checkWriteCount(ctx, before, number(r[7]))
	}
	if err != nil {
		return State{}, err
	}
	state := State{Seq: number(r[0]), Ready: r[1] == "1", Entries: int64(number(r[2])), Unattended: r[3] == "1"}
	state.Serving = r[8] == "1"
	state.Format = formatOf(r[5], r[6])
	state.Epoch = number(r[9]) % (1 << EpochBits)
	state.Table = parseTableState(r[10:])
	state.Records = r[14:][:number(r[13])]
	records := r[14+len(state.Records):]
	state.Gap = after+uint64(len(records)/3) != state.Seq
	for record := range slices.Chunk(records, 3) {
		for unit := range strings.FieldsSeq(record[1]) {
			state.Changed = append(state.Changed, parseUnit(unit))
		}
		state.Barrier = nil // only the last record can have a mover waiting on it
		for id := range strings.FieldsSeq(record[2]) {
			state.Barrier = append(state.Barrier, uint32(number(id)))
		}
	}
	if r[4] != "" {
		state.Nodes, err = decodeTopology(r[4])
	}
	return state, err
}

// Await returns when the log passes position after, or at the timeout.
func (s *Store) Await(ctx context.Context, after uint64, timeout time.Duration) error {
	err := clientOf(s).XRead(ctx, &redis.XReadArgs{
		Streams: []string{s.prefix + "log", strconv.FormatUint(after, 10)},
		Count:   1,
		Block:   max(timeout, time.Millisecond), // 0 would be for ever
	}).Err()
	if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}

// Proxy is a registered proxy: one that a mover must hear from, or fence.
type Proxy struct {
	Name         string
	Acked        uint64 // the last log position it acknowledged
	Registration uint64 // rises each time it registers
}

// Register makes movers wait for the proxy of this name.
func (s *Store) Register(ctx context.Context, name string) error {
	return s.run(ctx, registryScript, "register", name).Err()
}

// Ack says that a proxy has applied the log up to seq, and passed that record's barrier.
func (s *Store) Ack(ctx context.Context, name string, seq uint64) error {
	_, err := s.AckRegistered(ctx, name, seq)
	return err
}

// AckRegistered is Ack, and reports whether the proxy is registered. If not, no mover has heard it.
func (s *Store) AckRegistered(ctx context.Context, name string, seq uint64) (bool, error) {
	return s.run(ctx, registryScript, "ack", name, strconv.FormatUint(seq, 10)).Bool()
}

// Forget removes a proxy that has no connections left, unless it has registered or acknowledged since p was read.
func (s *Store) Forget(ctx context.Context, p Proxy) error {
	return s.run(ctx, registryScript, "forget", p.Name, strconv.FormatUint(p.Registration, 10), strconv.FormatUint(p.Acked, 10)).Err()
}

// Proxies returns the registered proxies.
func (s *Store) Proxies(ctx context.Context) ([]Proxy, error) {
	r, err := s.run(ctx, registryScript, "list").StringSlice()
	var proxies []Proxy
	for pair := range slices.Chunk(r, 2) {
		if pair[0] == guardField {
			continue
		}
		acked, registration, _ := strings.Cut(pair[1], " ")
		proxies = append(proxies, Proxy{pair[0], number(acked), number(registration)})
	}
	return proxies, err
}

// Turn gives a chore to one holder for a while, so that others can skip it.
// The holder may call again to keep it. Nothing's safety may depend on it.
func (s *Store) Turn(ctx context.Context, chore, holder string, ttl time.Duration) (bool, error) {
	return s.run(ctx, turnScript, chore, holder, milliseconds(ttl)).Bool()
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }
