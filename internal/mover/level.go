package mover

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/store"
)

// Defaults of MoveOptions.
const (
	DefaultRate     = 100_000
	DefaultMaxBytes = 64 << 20
)

// MoveOptions steer a rebalance or a drain.
type MoveOptions struct {
	DryRun   bool  `json:"dry_run"`
	Rate     int   `json:"rate"`      // most keys a second; 0 is DefaultRate
	MaxBytes int64 `json:"max_bytes"` // a rebalance skips a larger unit and a drain warns of it; 0 is DefaultMaxBytes
	Pinned   bool  `json:"pinned"`    // rebalance only: move gathered units too
	Force    bool  `json:"force"`     // drain only: drop the node and its keys, even if it is down
	Consent
}

// Consent lets a move do what would otherwise stop it. What is not given is not sent, since an older proxy would refuse the field.
type Consent struct {
	Evict     bool `json:"evict,omitempty"`      // fill a node that then evicts keys
	SplitTags bool `json:"split_tags,omitempty"` // part keys with the same text in braces, in a pool without that hash_tag
}

// MoveReport is the outcome of a rebalance or a drain.
type MoveReport struct {
	Measure string  `json:"measure"` // of Planned and Nodes: "keys" or "bytes"
	Planned int64   `json:"planned"`
	Moved   int64   `json:"moved"`  // keys
	Pinned  int64   `json:"pinned"` // gathered units that a rebalance passed over
	Nodes   []Share `json:"nodes"`  // as the job left them
	Findings
}

// leveller carries keys from nodes that are over their share to those under it.
type leveller struct {
	*Mover
	MoveOptions
	ctx      context.Context
	progress Progress
	report   MoveReport
	started  time.Time

	draining string // the node to empty, if any
	shares   []Share
	measured time.Time
	carried  int64  // in the report's measure
	onMark   func() // is called as a batch is about to be marked
	wary     bool   // some unit was not simply this node's, so entries are read before they are marked
}

func (m *Mover) newLeveller(ctx context.Context, o MoveOptions, draining string, progress Progress) (*leveller, error) {
	if o.Rate < 0 || o.MaxBytes < 0 {
		return nil, errors.New("rate and max_bytes cannot be negative")
	}
	o.Rate, o.MaxBytes = cmp.Or(o.Rate, DefaultRate), cmp.Or(o.MaxBytes, DefaultMaxBytes)
	l := &leveller{Mover: m, MoveOptions: o, ctx: ctx, progress: progress, started: time.Now(), draining: draining}
	l.report.Measure = "keys"
	if m.Bytes {
		l.report.Measure = "bytes"
	}
	err := l.measure()
	for _, s := range l.shares {
		if draining == "" || s.Name == draining {
			l.report.Planned += max(s.excess(), 0)
		}
	}
	l.report.Nodes = l.shares
	if err != nil {
		return l, err
	}
	return l, l.checkPlan()
}

// Rebalance levels the active nodes. Only what is over a node's share leaves it.
func (m *Mover) Rebalance(ctx context.Context, o MoveOptions, progress Progress) (MoveReport, error) {
	l, err := m.newLeveller(ctx, o, "", progress)
	if err != nil {
		return MoveReport{}, err
	}
	if o.DryRun {
		return l.report, nil
	}
	defer m.Reporter.Clear()
	for _, s := range slices.Clone(l.shares) {
		if err := l.shed(s.node); err != nil {
			return l.report, err
		}
	}
	return l.finish()
}

func (l *leveller) finish() (MoveReport, error) {
	err := l.measure()
	l.report.Nodes = l.shares
	return l.report, err
}

// shed moves keys off a node until it is down to its share, or all that can go have gone.
func (l *leveller) shed(from store.Node) error {
	for again := true; again; {
		if _, room := l.route(from); room <= 0 {
			return nil
		}
		before := l.report.Moved
		missed, err := l.pass(from)
		if err != nil {
			return err
		}
		again = missed && l.report.Moved > before
	}
	return nil
}
