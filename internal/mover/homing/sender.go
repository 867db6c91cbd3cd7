// Package homing owns the moves that take keys home, to the node of their group, and that give a home to groups
// which have lost theirs. It has no choice of what goes where to make but that last one, and leaves the moving to the protocol.
package homing

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/mover/rebalance"
	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
)

// Options steer the sending of keys home.
type Options struct {
	DryRun   bool  `json:"dry_run"`
	Rate     int   `json:"rate"`      // most keys a second; 0 is rebalance.DefaultRate
	MaxBytes int64 `json:"max_bytes"` // a larger unit stays where it is; 0 is rebalance.DefaultMaxBytes
	Pinned   bool  `json:"pinned"`    // send gathered units too
	protocol.Consent
}

// Check fails if the options make no sense.
func (o Options) Check() error {
	if o.Rate < 0 || o.MaxBytes < 0 {
		return errors.New("rate and max_bytes cannot be negative")
	}
	return nil
}

// Report is what has been sent home.
type Report struct {
	Moved   int64 // keys
	Dropped int64 // units
	report.Findings
}

// Sender moves units in batches, at a rate, and adds up what it has done. In a dry run it only adds up.
type Sender struct {
	Report
	OnBatch func(protocol.Batch) // is called after each

	o       Options
	m       *protocol.Manager
	ctx     context.Context
	started time.Time
}

// NewSender returns one whose rate counts from now.
func NewSender(ctx context.Context, m *protocol.Manager, o Options) *Sender {
	o.Rate = cmp.Or(o.Rate, rebalance.DefaultRate)
	o.MaxBytes = cmp.Or(o.MaxBytes, rebalance.DefaultMaxBytes)
	return &Sender{OnBatch: func(protocol.Batch) {}, o: o, m: m, ctx: ctx, started: time.Now()}
}

// Send measures b's units on c, which leads to their node, and moves them. They lose their pins.
func (s *Sender) Send(c *node.Conn, b protocol.Batch) error {
	units := b.Units
	if err := keyspace.ReadSizes(c, units); err != nil {
		return env.NodeError(b.From, err)
	}
	b.Units = nil
	var keys int
	var bytes int64
	maxKeys := min(max(s.o.Rate/10, 1), protocol.MaxBatchUnits) // a tenth of a second's worth
	for _, u := range units {
		if u.Bytes > s.o.MaxBytes {
			s.Add(report.Finding{Kind: report.Skipped, Key: u.Keys[0], Node: b.From.Name, Bytes: u.Bytes})
			continue
		}
		large := protocol.IsLarge(s.m.Tuning, u) // it goes alone
		keys += max(len(u.Keys), 1)
		bytes += u.Bytes
		if large || keys > maxKeys || bytes > protocol.MaxBatchBytes {
			if err := s.move(b); err != nil {
				return err
			}
			b.Units, keys, bytes = nil, max(len(u.Keys), 1), u.Bytes
		}
		b.Units = append(b.Units, u)
		if large {
			keys = maxKeys
		}
	}
	return s.move(b)
}

func (s *Sender) move(b protocol.Batch) error {
	if len(b.Units) == 0 {
		return nil
	}
	if s.o.DryRun {
		for _, u := range b.Units {
			s.Moved += int64(len(u.Keys))
			s.Dropped++
		}
		s.OnBatch(b)
		return nil
	}
	b.Unpin, b.Lend, b.Evict = true, true, s.o.Evict
	err := s.m.HoldReady(s.ctx, func(session *protocol.Session) error {
		keys, err := session.Move(b)
		s.Moved += int64(len(keys))
		return err
	})
	if err != nil {
		return err
	}
	for _, u := range b.Units {
		if u.Moved {
			s.Dropped++
		}
	}
	s.OnBatch(b)
	due := s.started.Add(time.Duration(float64(s.Moved) / float64(s.o.Rate) * float64(time.Second)))
	wakeup.Sleep(s.ctx, time.Until(due), nil)
	return s.ctx.Err()
}
