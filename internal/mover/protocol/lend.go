package protocol

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// A long copy lends the lease between its pieces, so that gathers need not wait for it. Its journal then names a loan, and
// other movers go round it for as long as the lender keeps the turn of that name. The turn only decides who waits:
// a mover that is to undo the move first takes the loan out of the journal, and the lender goes on only if it is still there.

// lentRetry is how often work that cannot go round a long copy looks whether it has ended.
const lentRetry = 100 * time.Millisecond

var (
	errLent   = errors.New("a large key is still being moved")
	errUndone = fmt.Errorf("the move was undone while it waited for the lease: %w", store.ErrDeposed)
)

func loanTurn(loan string) string { return "copy:" + loan }

// lend lets other movers have the lease, and takes it back. After a failure the move can reach neither node.
func (m *move) lend() error {
	err := m.recordLoan()
	if err == nil {
		err = cmp.Or(m.s.Conns.detach(m.source.node), m.s.Conns.detach(m.To))
	}
	if err == nil {
		err = m.queueForLease()
	}
	if err == nil {
		err = m.resume()
	}
	if err != nil {
		m.src.Close()
		m.dst.Close()
	}
	return err
}

func (m *move) recordLoan() error {
	if m.journal.Loan == "" {
		m.journal.Loan = rand.Text()
		if err := m.s.write(store.Update{Journal: m.unsettled().encode()}); err != nil {
			return err
		}
	}
	return m.keepTurn(m.s.Ctx, m.s.LeaseTTL)
}

func (m *move) keepTurn(ctx context.Context, ttl time.Duration) error {
	_, err := m.s.Store.Turn(ctx, loanTurn(m.journal.Loan), "lender", ttl)
	return err
}

// endLoan spares the next mover a wait, if the copy has failed.
func (m *move) endLoan() {
	if m.journal.Loan != "" {
		_ = m.keepTurn(m.s.Lifetime, time.Millisecond) // or it expires
		m.journal.Loan = ""
	}
}

func (m *move) queueForLease() error {
	ctx, cancel := context.WithCancel(m.s.Lifetime)
	var keeping sync.WaitGroup
	keeping.Go(func() {
		for wakeup.Sleep(ctx, m.s.LeaseTTL/4, nil) {
			_ = m.keepTurn(ctx, m.s.LeaseTTL) // if it lapses, the move is undone
		}
	})
	defer keeping.Wait()
	defer cancel()
	m.s.end(true)
	return m.s.begin(m.s.Lifetime)
}

// resume makes sure that the move still stands, between the same two servers.
func (m *move) resume() error {
	if err := m.s.RecoverOrPark(); err != nil { // whatever the borrowers have left
		return err
	}
	all, err := m.s.journals()
	if err != nil {
		return err
	}
	own := slices.IndexFunc(all, func(j *journal) bool { return j.Loan == m.journal.Loan })
	if own < 0 {
		return errUndone
	}
	m.parked = all.without(all[own])
	if _, err := m.reattach(m.source.node, m.src); err != nil {
		return err
	}
	m.To, err = m.reattach(m.To, m.dst)
	return err
}

func (m *move) reattach(was store.Node, c *node.Conn) (store.Node, error) {
	n, err := m.s.Current(was)
	if err != nil {
		return was, err
	}
	if n.Addr != was.Addr || n.RunID != was.RunID {
		return was, env.NodeError(n, errOtherServer)
	}
	if other := m.s.Conns.Opened(n); other != nil { // the recovery's
		other.Close()
	}
	return n, m.s.Conns.attach(n, c)
}

// stillLent reports whether a move's lender is waiting to go on. If not, it sees to it that the lender never does.
func (s *Session) stillLent(all journals, j *journal) (bool, error) {
	if j.Loan == "" {
		return false, nil
	}
	lapsed, err := s.Store.Turn(s.Ctx, loanTurn(j.Loan), "borrower", time.Millisecond)
	if err != nil || !lapsed {
		return true, err
	}
	j.Loan = ""
	return false, s.write(store.Update{Journal: all.encode()})
}

// stagingInUse reports whether a move that has lent the lease is building a key on a server, which holds one such key at a time.
func (l *Lease) stagingInUse(c *node.Conn) (bool, error) {
	all, err := l.journals()
	return slices.ContainsFunc(all, func(j *journal) bool { return j.Loan != "" && j.ToRun == c.RunID }), err
}

// discardStaging removes what an interrupted copy has left on a server.
func (l *Lease) discardStaging(c *node.Conn) error {
	if inUse, err := l.stagingInUse(c); err != nil || inUse {
		return err
	}
	return keycopy.DiscardStaging(c)
}
