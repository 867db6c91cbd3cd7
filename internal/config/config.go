// Package config owns the proxy's configuration file: twemproxy's format, with more keys for each pool.
// It reads files and the environment, and may not resolve a name or open a connection.
//
// Errors never quote a value that failed to parse. One slip of indentation can
// fold a password into any value, and the line number already points to it.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"
)

const (
	maxFileSize = 4 << 20
	maxPools    = 1000
	maxServers  = 4000 // in one pool
	maxPrefixes = 64
	maxWeight   = maxInt
	maxNameLen  = 255 // bytes, for pools and servers
)

// Pool is one listening address and the nodes behind it.
type Pool struct {
	Name               string
	Listen             Listen
	Servers            []Server
	HashTag            string        // two bytes, or empty
	Timeout            time.Duration // 0: none
	RedisAuth          string        // the password of clients and nodes that have none of their own
	ClientLogin        Login
	NodeLogin          Login
	SentinelLogin      Login
	ClientTLS          *TLS // nil: none
	NodeTLS            *TLS // for their Sentinels too
	DirectoryTLS       *TLS
	Sentinels          []string // host:port of those that watch the nodes
	RedisDB            int
	ClientConnections  int // 0: no limit
	AutoEjectHosts     bool
	ServerFailureLimit int // at least 1
	ServerRetryTimeout time.Duration
	Distribution       string // "ketama", "modula" or "random"; empty for idea
	AdoptFrom          string // with idea: the "ketama" or "modula" ring that the keys lie on, or empty
	Hash               string // twemproxy's name for the hash of either ring
	Directory          string // a URL for DirectoryClient; it may hold a password
	UnitBits           int
	MaxOverrides       int           // 0: the mover's default
	BalanceBytes       bool          // level the nodes by memory, not by keys
	CacheKeys          int           // most entries a proxy caches
	SweepInterval      time.Duration // 0: no timed sweep
	NoGather           bool
	GatherMaxBytes     int // 0: the mover's default
	PinPrefixes        []string
}

// Listen is where a pool accepts clients.
type Listen struct {
	Network string // "tcp" or "unix"
	Address string
	Mode    fs.FileMode // of a unix socket; 0 leaves it to the umask
}

// Server is one node, as the file names it.
type Server struct {
	Name   string
	Addr   string // host:port for net.Dial, a /socket/path, or sentinel/NAME
	Weight int
}

// Load returns the pools of a configuration file, in the file's order, and
// warnings about it. It resolves no name and connects to nothing.
func Load(path string) (pools []Pool, warnings []string, err error) {
	data, err := readFile(path)
	if err != nil {
		return nil, nil, err
	}
	pools, found, err := parse(data, func(named string) ([]byte, error) {
		if !filepath.IsAbs(named) {
			named = filepath.Join(filepath.Dir(path), named)
		}
		return readFile(named)
	})
	if p, ok := errors.AsType[*lineError](err); ok {
		return nil, nil, errors.New(p.in(path))
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, p := range found {
		warnings = append(warnings, p.in(path))
	}
	return pools, warnings, nil
}

// lineError is an error that belongs to a line of the file.
type lineError struct {
	line int
	text string
}

func (p *lineError) Error() string { return fmt.Sprintf("line %d: %s", p.line, p.text) }

func (p *lineError) in(path string) string { return fmt.Sprintf("%s:%d: %s", path, p.line, p.text) }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Sprintf(format, args...)}
}

// wrapAt prefixes err with where it arose. If err has no line of its own, it gets this one.
func wrapAt(line int, where string, err error) error {
	if p, ok := errors.AsType[*lineError](err); ok {
		return errorAt(p.line, "%s: %s", where, p.text)
	}
	return errorAt(line, "%s: %v", where, err)
}
