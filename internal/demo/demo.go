// Package demo runs a whole pool on loopback, and shows it beside a ketama ring.
// It owns the servers that it starts, and touches no others.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

// Limits of Options.
const (
	MaxNodes = 64
	MaxKeys  = 10_000_000
)

const pipelineKeys = 2000

// Options set up a demo.
type Options struct {
	Nodes, Keys int
	Once        bool // return after the table
	Grouped     bool // the pool places groups of keys, not each key
	// The ports are on loopback. A free port stands in for one that is taken.
	Port, AdminPort, PlacerPort uint16
	Token, PlacerToken          string // of the admin server and the placer
	Logger                      *slog.Logger
}

// Run shows the demo, and serves until ctx ends. It leaves no process or file
// behind. Being stopped before the table is an error.
func Run(ctx context.Context, out io.Writer, o Options) (err error) {
	switch {
	case o.Nodes < 2 || o.Nodes > MaxNodes:
		return fmt.Errorf("the demo takes 2 to %d nodes", MaxNodes)
	case o.Keys < 1 || o.Keys > MaxKeys:
		return fmt.Errorf("the demo takes 1 to %s keys", commas(MaxKeys))
	}
	var s deployment
	defer func() { err = errors.Join(err, s.close()) }()
	if err := s.show(ctx, out, o); err != nil {
		if ctx.Err() != nil {
			return errors.New("the demo was interrupted")
		}
		return err
	}
	if o.Once {
		return nil
	}
	if err := s.startPlacer(ctx, o); err != nil {
		return err
	}
	if err := s.printHints(out, o); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func (s *deployment) show(ctx context.Context, out io.Writer, o Options) error {
	fmt.Fprintf(out, "Starting %d Redis nodes, a directory and the proxy.\n", o.Nodes)
	if err := s.start(ctx, o); err != nil {
		return err
	}
	fmt.Fprintf(out, "Writing %s keys through the proxy.\n\n", commas(int64(o.Keys)))
	if err := load(ctx, s.proxy.Addr().String(), o.Keys); err != nil {
		return fmt.Errorf("write the keys: %w", err)
	}
	placed, err := countKeys(ctx, s.nodes)
	if err != nil {
		return err
	}
	ring := column{"ketama", "what twemproxy's ring would give it of the same keys.", countOnRing(s.nodes, o.Keys)}
	if !o.Grouped {
		return printTable(out, s.nodes, column{"ideaproxy", "each node's own DBSIZE.", placed}, ring)
	}
	written := column{"grouped", fmt.Sprintf("each node's own DBSIZE. Each key went with its group, one of %s.", commas(1<<group.MinBits)), placed}
	levelled, err := s.rebalance(ctx)
	if err != nil {
		return fmt.Errorf("rebalance: %w", err)
	}
	return printTable(out, s.nodes, written, levelled, ring)
}

// rebalance takes out the gap that chance leaves in a grouped pool, where no key is placed by load as it arrives.
func (s *deployment) rebalance(ctx context.Context) (column, error) {
	var report mover.MoveReport
	err := s.proxy.Pool().Operate(func(m *mover.Mover) (err error) {
		report, err = m.Rebalance(ctx, mover.MoveOptions{}, func(string, int64, int64) {})
		return err
	})
	if err != nil {
		return column{}, err
	}
	counts, err := countKeys(ctx, s.nodes)
	meaning := fmt.Sprintf("the same after `ideaproxy rebalance`, which moved %s of the keys.", commas(report.Moved))
	return column{"rebalanced", meaning, counts}, err
}

func key(i int) string { return "key:" + strconv.Itoa(i) }

func load(ctx context.Context, addr string, keys int) error {
	client := redis.NewClient(&redis.Options{Addr: addr, Protocol: 2, ReadTimeout: 2 * nodeTimeout})
	defer client.Close()
	for first := 0; first < keys; first += pipelineKeys {
		pipe := client.Pipeline()
		for i := first; i < min(first+pipelineKeys, keys); i++ {
			pipe.Set(ctx, key(i), "value "+strconv.Itoa(i), 0)
		}
		if _, err := pipe.Exec(ctx); err != nil {
			return err
		}
	}
	return nil
}
