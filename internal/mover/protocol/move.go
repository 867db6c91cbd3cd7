package protocol

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// The limits of a Batch. Commands on its units wait until all of them have moved.
const (
	MaxBatchUnits = 2000
	MaxBatchBytes = 16 << 20 // unless one unit is larger
)

// Batch is some units to move from one node to another.
type Batch struct {
	From, To store.Node
	Units    []keyspace.Unit // with their entries and sizes
	List     Lister          // nil if all are plain, so that their keys are known
	Pin      bool            // pin them, so that a rebalance leaves them
	Unpin    bool            // take their pins off
	Evict    bool            // the destination may evict keys to make room
	Lend     bool            // other movers may have the lease between the pieces of a large key
	OnMark   func()          // if set, is called just before they are marked
}

// Lister returns the keys that some marked units have on a node. It is called once nobody can add any.
type Lister func(c *node.Conn, units map[store.Unit]bool) ([]string, error)

// Move moves a batch, and returns the keys that it copied. A unit that is parked, or whose entry has changed since
// it was read, stays where it is. After an error, [Session.Recover] completes or undoes the move.
func (s *Session) Move(b Batch) ([]string, error) {
	m := &move{s: s, Batch: b}
	// The first step, taking the lease, is what made the session.
	return m.run([]step{
		{m.recoverEarlier, ""},            // Settle or park any move that an earlier mover left.
		{m.connect, ""},                   // Get the source's permit, and make sure that it lets keys go and the destination is clean.
		{m.askDestination, ""},            // Does it take writes, is there room, and which format does it read? No client waits yet.
		{m.mark, env.Marked},              // Write the marks and the journal. Proxies now hold the units' commands back.
		{m.writePosition, ""},             // The barrier: put the log's position in both nodes' seals,
		{m.awaitOrFence, ""},              // wait for each proxy to acknowledge it, or kill its connections,
		{s.Barrier.proveLease, env.Quiet}, // and prove that the lease still stands. Nobody can write the keys now.
		{m.copyKeys, env.Copied},          // DUMP and RESTORE, or copy in pieces, and WAIT for replicas.
		{m.stopReads, ""},                 // If reads went on during a long copy, a second barrier ends them.
		{m.commit, env.Committed},         // Up to here a recovery undoes the move. From here on it completes it.
		{m.deleteOriginals, ""},           // Delete the old copies.
		{m.clearSeals, env.Deleted},       // Take the move out of both seals. With groups, they now say what each node holds.
	})
}

// Place gives a node units of a grouped pool that are on no live node. It is a move with nothing to copy.
func (s *Session) Place(to store.Node, units []keyspace.Unit) error {
	m := &move{s: s, Batch: Batch{To: to, Units: units, List: s.KeysOf, Unpin: true}}
	_, err := m.run([]step{
		{m.recoverEarlier, ""},
		{m.connectDestination, ""},
		{m.mark, env.Marked},
		{m.writePosition, ""},
		{m.commit, env.Committed},
		{m.clearSeals, ""},
	})
	return err
}

type step struct {
	run  func() error
	done env.Step // where a test can stop
}

func (m *move) run(steps []step) ([]string, error) {
	s := m.s
	for _, step := range steps {
		if err := step.run(); errors.Is(err, errAllParked) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		s.Reached(step.done)
	}
	return m.keys, s.unmark(m.marks, m.To.ID, m.parked) // The entries now name the destination, and waiting commands look again.
}

var errAllParked = errors.New("no unit is free to move")

// move is what the steps of one Move hand on to each other.
type move struct {
	Batch
	s        *Session
	source   Permit
	src, dst *node.Conn
	room     node.Room // the destination's, before the copy
	journal  *journal
	free     []*keyspace.Unit // those of the batch that no parked move has
	parked   journals         // the other unsettled moves
	marks    []store.Swap     // one for each unit of the journal; Done if it was marked
	position uint64           // in the log, of the last marks
	keys     []string         // those copied
}

func (m *move) recoverEarlier() (err error) {
	if err := m.s.RecoverOrPark(); err != nil {
		return err
	}
	if m.parked, err = m.s.journals(); err != nil {
		return err
	}
	if len(m.parked) >= maxParked {
		return fmt.Errorf("%d moves are stuck, which is the limit; the first because %s", len(m.parked), m.parked[0].Parked)
	}
	if m.allowsReads() && slices.ContainsFunc(m.parked, func(j *journal) bool { return j.Loan != "" }) {
		return errLent // one long copy at a time
	}
	taken := m.parked.units() // a recovery of this move would take their marks for its own
	var ids []store.Unit
	for _, u := range m.Units {
		ids = append(ids, u.ID)
	}
	if t := m.s.Table(); t != nil { // likewise the mark that a name has from its group; and a seal must name no unit of a third node
		for i, e := range t.Peek(ids, m.s.Nodes()) {
			taken[ids[i]] = taken[ids[i]] || e != m.Units[i].Entry
		}
	}
	for i, u := range m.Units {
		if !taken[u.ID] {
			m.free = append(m.free, &m.Units[i])
		}
	}
	if len(m.free) == 0 {
		return errAllParked
	}
	return m.s.RoomForOverrides(slices.DeleteFunc(ids, func(u store.Unit) bool { return taken[u] }))
}

func (m *move) connect() (err error) {
	if m.source, m.src, err = m.s.PermitNow(m.From); err != nil {
		return err
	}
	if err := checkDeletes(m.src); err != nil {
		return env.NodeError(m.From, err)
	}
	return m.connectDestination()
}

func (m *move) connectDestination() (err error) {
	if m.To, err = m.s.Current(m.To); err != nil {
		return err
	}
	if err := m.s.InvalidateDrain(m.To); err != nil {
		return err
	}
	err = m.s.Conns.requireClean(m.To)
	m.dst = m.s.Conns.Opened(m.To)
	return err
}

func (m *move) askDestination() (err error) {
	if m.room, err = m.dst.Room(); err != nil {
		return env.NodeError(m.To, err)
	}
	if err := CheckRoom(m.To, m.room, keyspace.TotalBytes(m.Units), m.Evict); err != nil {
		return err
	}
	if err := CheckDestination(m.To, m.dst); err != nil {
		return err
	}
	_, err = m.s.copier(m.src, m.dst, 0) // the session remembers the answer
	return env.NodeError(m.To, err)
}

func (m *move) mark() (err error) {
	if m.OnMark != nil {
		m.OnMark()
	}
	m.journal = &journal{From: m.From.ID, To: m.To.ID, ToRun: m.dst.RunID}
	if m.src != nil {
		m.journal.FromRun = m.src.RunID
	}
	arg := uint64(m.To.ID)
	if m.allowsReads() {
		arg |= store.Readable
	}
	for _, u := range m.free {
		marked := store.Entry{Node: u.Entry.Node, Pinned: u.Entry.Pinned && !m.Unpin || m.Pin, Mark: store.Moving, Arg: arg}
		m.marks = append(m.marks, store.Swap{Unit: u.ID, Old: u.Entry, New: marked})
		m.journal.Units = append(m.journal.Units, u.ID)
		if m.List == nil {
			m.journal.Keys = append(m.journal.Keys, []byte(u.Keys[0]))
		}
	}
	// The whole journal goes with the first marks, so that there is never a mark which a recovery would miss.
	unwritten := m.unsettled().encode()
	for part := range slices.Chunk(m.marks, CallSize) {
		if unwritten == nil {
			m.s.Reached(env.HalfDone)
		}
		m.position, err = m.s.apply(store.Update{Swaps: part, Announce: true, Barrier: m.journal.nodes(), Journal: unwritten})
		if err != nil {
			return err
		}
		unwritten = nil
	}
	for i, u := range m.free {
		u.Moved = m.marks[i].Done
	}
	return nil
}

func (m *move) unsettled() journals { return m.parked.with(m.journal) }

// The destination is in the barrier too, because a command on an absent key may go to any node.
func (m *move) writePosition() error {
	return m.s.Barrier.writePosition(m.position, m.journal.nodes(), m.unsettled())
}

func (m *move) awaitOrFence() error {
	return m.s.Barrier.awaitAllOrFence(m.position, m.journal.nodes())
}

func (m *move) copyKeys() error {
	keys, err := m.journal.markedKeys(m.src, m.marks, m.List)
	if err != nil {
		return env.NodeError(m.From, err)
	}
	copier, err := m.s.copier(m.src, m.dst, chunkFor(m.Units))
	if err != nil {
		return env.NodeError(m.To, err)
	}
	if afterPiece := copier.OnPiece; m.Lend && m.allowsReads() {
		defer m.endLoan()
		copier.OnPiece = func() error {
			if err := afterPiece(); err != nil {
				return err
			}
			return m.lend()
		}
	}
	if m.keys, err = copyOver(copier, keys); err != nil {
		return fmt.Errorf("copying from %s to %s: %w", m.From.Name, m.To.Name, err)
	}
	if m.Evict {
		return nil
	}
	return checkEvictions(m.To, m.dst, m.room)
}

func (m *move) commit() error {
	m.journal.Committed = true
	err := m.s.write(store.Update{Journal: m.unsettled().encode(), Moved: m.keys})
	if err == nil {
		m.s.Counters.Moved.Add(int64(len(m.keys)))
	}
	return err
}

func (m *move) deleteOriginals() error {
	if err := m.dst.CheckWrites(); err != nil && !node.HasCode(err, "OOM") { // a last chance to see that it restarted, or was demoted
		return env.NodeError(m.To, err)
	}
	return m.source.Delete(m.keys)
}

// clearSeals comes only now, since a rebuild may see only one of the nodes.
func (m *move) clearSeals() error {
	return m.s.Seals.afterSwaps(unmarked(m.marks, m.To.ID), func() error {
		if err := m.s.Seals.advance(m.To, m.position, m.parked.forSeal(m.To.ID)); err != nil || m.src == nil {
			return err
		}
		return m.s.Seals.advance(m.source.node, m.position, m.parked.forSeal(m.From.ID))
	})
}

// unmarked returns the swaps that give the marked units to the winner.
func unmarked(marks []store.Swap, winner uint32) []store.Swap {
	swaps := make([]store.Swap, 0, len(marks))
	for _, mark := range marks {
		if mark.Done {
			swaps = append(swaps, store.Swap{Unit: mark.Unit, Old: mark.New, New: store.Entry{Node: winner, Pinned: mark.New.Pinned}})
		}
	}
	return swaps
}

// unmark gives the marked units to the winner, and with the last of them leaves only the other moves in the journal.
// The losing copies must be gone.
func (s *Session) unmark(marks []store.Swap, winner uint32, others journals) error {
	swaps := unmarked(marks, winner)
	last := max(len(swaps)-CallSize, 0)
	if last > 0 {
		if err := s.Swap(swaps[:last]); err != nil {
			return err
		}
		s.Reached(env.HalfDone)
	}
	return s.write(store.Update{Swaps: swaps[last:], Journal: others.encode()})
}
