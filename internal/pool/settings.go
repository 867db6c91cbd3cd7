package pool

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// defaultPatience stands in for timeout, where that is not set, in every wait but that for a node's reply.
const defaultPatience = 5 * time.Second

// settings are what every part of a pool shares: its config, its clients and its lifetime. No field is ever replaced.
type settings struct {
	Config    config.Pool
	Naming    store.Naming
	Names     store.Naming  // the same at 64 bits: keys that have one unit by it are always on one node
	Patience  time.Duration // how long a command waits for the pool before it fails
	Log       *slog.Logger
	ClientTLS *tls.Config // nil if clients speak plain text

	name      string // of this proxy; new at each start
	identity  seal.Identity
	tuning    mover.Tuning
	directory directoryClient // nil on a ring
	dialer    node.Dialer

	looseTags atomic.Bool // a script has declared a key with braces that are not the pool's hash tag

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// directoryClient is a redis.UniversalClient. That type is not named, for the reason given at store.Store.
type directoryClient interface {
	redis.StringCmdable
	Del(ctx context.Context, keys ...string) *redis.IntCmd
	io.Closer
}

func newSettings(cfg config.Pool, o Options) (_ *settings, err error) {
	host, _ := os.Hostname()
	s := &settings{
		Config:   cfg,
		Naming:   store.Naming{HashTag: cfg.HashTag, Bits: cfg.UnitBits, PinPrefixes: cfg.PinPrefixes},
		Patience: cmp.Or(cfg.Timeout, defaultPatience),
		Log:      cmp.Or(o.Logger, slog.Default()).With("pool", cfg.Name),
		name:     url.QueryEscape(host) + "-" + strings.ToLower(rand.Text()[:10]) + node.GroupingSuffix,
		tuning:   o.Tuning,
	}
	s.Names = s.Naming
	s.Names.Bits = 64
	s.identity = seal.Identity{Pool: cfg.Name, DB: cfg.RedisDB, Naming: seal.DescribeNaming(s.Naming), Directory: describeDirectory(cfg.Directory, host)}
	if s.ClientTLS, err = cfg.ClientTLS.Listening(); err != nil {
		return nil, fmt.Errorf("client_tls: %w", err)
	}
	if s.dialer, err = newDialer(&cfg, s.Patience); err != nil {
		return nil, fmt.Errorf("node_tls: %w", err)
	}
	s.dialer.Via = o.Via
	if !s.IsRing() {
		client, err := config.DirectoryOf(&cfg)
		if err != nil {
			return nil, err
		}
		keepDialling(client)
		s.directory = client
	}
	if s.tuning.Patience == 0 { // a proxy may wait this long on a node before it can answer
		s.tuning.Patience = 2*time.Second + min(cfg.Timeout, defaultPatience)
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// IsRing reports whether the pool has one of twemproxy's distributions, and so no directory and no mover.
func (s *settings) IsRing() bool { return s.Config.Distribution != "" }

// DirectoryTimeout bounds one exchange with the directory.
func (s *settings) DirectoryTimeout() (context.Context, context.CancelFunc) {
	return context.WithTimeout(s.ctx, max(s.Patience, time.Second))
}

// seed is the topology that the config describes.
func (s *settings) seed() (nodes store.Topology) {
	var ring string
	if distribution := cmp.Or(s.Config.Distribution, s.Config.AdoptFrom); distribution != "" {
		ring = distribution + " " + cmp.Or(s.Config.Hash, "fnv1a_64")
	}
	for i, server := range s.Config.Servers {
		nodes = append(nodes, store.Node{ID: uint32(i + 1), Name: server.Name, Addr: server.Addr, Weight: server.Weight, State: store.Active, Ring: ring})
	}
	return nodes
}

// newcomers returns the config's servers that a topology has never had.
func newcomers(servers []config.Server, t store.Topology) (nodes store.Topology) {
	names, addrs := map[string]bool{}, map[string]bool{}
	for _, n := range t {
		names[n.Name] = true
		addrs[n.Addr] = addrs[n.Addr] || n.State != store.Retired
	}
	for _, s := range servers {
		if !names[s.Name] && !addrs[s.Addr] {
			nodes = append(nodes, store.Node{Name: s.Name, Addr: s.Addr, Weight: s.Weight, State: store.Active})
		}
	}
	return nodes
}

// describeDirectory says where a directory is, without its passwords. An address
// that means another server on every host is given this host's name.
func describeDirectory(rawURL, host string) string {
	u, err := url.Parse(rawURL)
	if err != nil {
		return ""
	}
	where := u.Host + strings.TrimSuffix(strings.TrimSuffix(u.Path, "/0"), "/")
	for _, option := range []string{"master_name", "db"} {
		if value := u.Query().Get(option); value != "" {
			where += " " + option + "=" + value
		}
	}
	ip := net.ParseIP(u.Hostname())
	if u.Host == "" || u.Hostname() == "localhost" || ip.IsLoopback() {
		where += " on " + host
	}
	return where
}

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
