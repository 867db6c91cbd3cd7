package cluster

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"
)

// Config says how a member listens and whom it joins.
type Config struct {
	// Bind is the host:port to listen on, for both UDP and TCP. Port 0 picks
	// a free one; an empty host means every IPv4 interface.
	Bind string

	// Advertise is the host:port at which the others reach this member. Port 0
	// means the port bound. The default is Bind, or a private address of this
	// machine if Bind names every interface.
	Advertise string

	// Join lists up to 64 members as host:port, and may include this one. Each
	// is contacted every two seconds for as long as the Cluster runs, which
	// finds members that start late and heals partitions.
	Join []string

	// Key encrypts and authenticates all traffic with AES-GCM. It has 16, 24
	// or 32 bytes, the same on every member. Unless Insecure is set, it is
	// required when Bind is not a loopback address.
	Key []byte

	// Insecure allows running without a Key on any address. Whoever can reach
	// the port can then read and forge the members' state.
	Insecure bool

	// Logger receives joins, departures and failures. Nil discards them.
	Logger *slog.Logger
}

// memberlistConfig checks c and translates it.
func (c Config) memberlistConfig(logger *slog.Logger) (*memberlist.Config, error) {
	bind, err := net.ResolveTCPAddr("tcp", c.Bind)
	switch {
	case c.Bind == "":
		return nil, errors.New("no bind address")
	case err != nil:
		return nil, fmt.Errorf("bind address: %w", err)
	case len(c.Key) == 0 && !c.Insecure && !bind.IP.IsLoopback():
		return nil, fmt.Errorf("%s is not a loopback address: give an encryption key, or allow insecure gossip", c.Bind)
	case !slices.Contains([]int{0, 16, 24, 32}, len(c.Key)):
		return nil, fmt.Errorf("the encryption key has %d bytes, want 16, 24 or 32", len(c.Key))
	case len(c.Join) > maxSeeds:
		return nil, fmt.Errorf("%d addresses to join, want at most %d", len(c.Join), maxSeeds)
	}
	for _, seed := range c.Join {
		host, port, _ := net.SplitHostPort(seed)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || host == "" {
			return nil, fmt.Errorf("join address %q: want host:port", seed)
		}
	}

	m := memberlist.DefaultLANConfig()
	m.Name = uniqueName()
	m.Label = "ideaproxy" // keeps out other programs that use memberlist
	m.BindAddr, m.BindPort = "0.0.0.0", bind.Port
	if bind.IP != nil {
		m.BindAddr = bind.IP.String()
	}
	m.SecretKey = slices.Clone(c.Key)
	m.EnableCompression = false    // the state is mostly hashes and floats
	m.TCPTimeout = 2 * time.Second // Close waits for streams under way
	m.Logger = log.New(logWriter{logger}, "", 0)
	return m, c.advertise(m)
}

func (c Config) advertise(m *memberlist.Config) error {
	if c.Advertise == "" {
		if m.BindAddr == "::" {
			return fmt.Errorf("binding %s needs an advertise address", c.Bind)
		}
		return nil
	}
	addr, err := net.ResolveTCPAddr("tcp", c.Advertise)
	switch {
	case err != nil:
		return fmt.Errorf("advertise address: %w", err)
	case addr.IP == nil || addr.IP.IsUnspecified():
		return fmt.Errorf("advertise address %s names no host", c.Advertise)
	case addr.Port != 0 && m.BindPort == 0:
		return fmt.Errorf("advertise address %s has a fixed port, so the bind address needs one too", c.Advertise)
	}
	m.AdvertiseAddr, m.AdvertisePort = addr.IP.String(), cmp.Or(addr.Port, m.BindPort)
	return nil
}

// uniqueName is new at every start, so a restarted process is a new member
// whose versions may begin again at one.
func uniqueName() string {
	host, err := os.Hostname()
	if err != nil {
		host = "proxy"
	}
	return fmt.Sprintf("%.64s-%s", host, strings.ToLower(rand.Text()[:10]))
}

// logWriter passes memberlist's log lines to slog. Only its errors, such as a
// wrong key, are worth a warning: the rest is routine while a member is down.
type logWriter struct{ log *slog.Logger }

func (w logWriter) Write(p []byte) (int, error) {
	line := strings.TrimSpace(string(p))
	if detail, ok := strings.CutPrefix(line, "[ERR] "); ok {
		w.log.Warn("gossip error", "detail", detail)
	} else {
		w.log.Debug("gossip", "detail", line)
	}
	return len(p), nil
}
