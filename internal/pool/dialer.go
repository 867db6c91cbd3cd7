package pool

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/node"
)

func newDialer(cfg *config.Pool, patience time.Duration) (node.Dialer, error) {
	secure, err := cfg.NodeTLS.Dialing()
	login := cfg.ForNodes()
	d := node.Dialer{Pool: cfg.Name, User: login.User, Password: login.Password, DB: cfg.RedisDB, Timeout: patience, TLS: secure}
	if len(cfg.Sentinels) > 0 {
		login = cfg.SentinelLogin
		d.Sentinels = node.NewSentinels(node.Dialer{User: login.User, Password: login.Password, Timeout: max(patience, time.Second), TLS: secure}, cfg.Sentinels)
	}
	return d, err
}

func (p *Pool) followSentinels() {
	if p.dialer.Sentinels == nil {
		return
	}
	p.workers.Go(func() {
		p.dialer.Sentinels.Run(p.ctx, func(addr string, err error) {
			if err != nil {
				p.Log.Warn("a Sentinel does not answer", "addr", addr, "cause", err)
			} else {
				p.Log.Info("a Sentinel answers again", "addr", addr)
			}
		})
	})
}

// CanSucceed fails if other credentials or Sentinels would lose a node that the old pool reaches.
func (p *Pool) CanSucceed(old *Pool) error {
	now, was := &p.Config, &old.Config
	if now.ForNodes() == was.ForNodes() && reflect.DeepEqual(now.NodeTLS, was.NodeTLS) &&
		now.SentinelLogin == was.SentinelLogin && slices.Equal(now.Sentinels, was.Sentinels) {
		return nil
	}
	var dials errgroup.Group
	dials.SetLimit(32)
	for _, n := range p.View().Nodes {
		if before := old.View().named[n.Name]; before == nil || before.Addr != n.Addr || before.Link.Err() != nil {
			continue
		}
		dials.Go(func() error {
			c, err := n.Link.Dial(node.Control, "")
			if err != nil {
				return fmt.Errorf("node %s cannot be reached with the new settings: %w", n.Name, err)
			}
			c.Close()
			return nil
		})
	}
	return dials.Wait()
}
