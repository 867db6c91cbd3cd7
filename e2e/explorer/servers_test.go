package explorer

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// replaceable are the nodes that have a spare server: two, so that a pair of operations can each use one.
var replaceable = nodeNames[:2]

func spareOf(node string) string { return node + "b" }

// servers are the Redis processes of one worker, which outlast its schedules.
type servers struct {
	named   map[string]*redistest.Server
	sockets string // a directory
	made    int    // sockets
}

func startServers(t *testing.T) *servers {
	sockets, err := os.MkdirTemp("", "explorer") // t.TempDir can be too long for a socket's path
	redistest.Must(t, err)
	t.Cleanup(func() { os.RemoveAll(sockets) })
	s := &servers{sockets: sockets, named: map[string]*redistest.Server{directoryName: redistest.Start(t)}}
	for _, node := range nodeNames {
		s.named[node] = redistest.Start(t, "--repl-diskless-sync", "no") // which would wait for more replicas
	}
	for _, node := range replaceable {
		s.named[spareOf(node)] = redistest.StartLike(t, s.named[node])
	}
	return s
}

// newSocket returns a path that no earlier schedule's proxy knows.
func (s *servers) newSocket() string {
	s.made++
	return fmt.Sprintf("%s/%d", s.sockets, s.made)
}

// nodeAddrs returns, by name, the address of each server but the directory.
func (s *servers) nodeAddrs() map[string]string {
	addrs := map[string]string{}
	for name, server := range s.named {
		addrs[name] = server.Addr
	}
	delete(addrs, directoryName)
	return addrs
}

// reset empties every server, and gives the nodes the fixture's keys. The dead ones are yet to be deleted.
func (s *servers) reset(ctx context.Context) (err error) {
	for name, server := range s.named {
		commands := server.Client.Pipeline()
		commands.Do(ctx, "REPLICAOF", "NO", "ONE")
		commands.Do(ctx, "CLIENT", "KILL", "TYPE", "replica")
		commands.ConfigSet(ctx, "min-replicas-to-write", "0")
		commands.FlushAll(ctx)
		commands.FunctionFlush(ctx)
		for _, key := range startingOn(name, keysWith("live", "dead")) {
			commands.Set(ctx, key, "<"+key+">", 0)
		}
		_, failure := commands.Exec(ctx)
		err = errors.Join(err, failure)
	}
	return err
}

// contents returns the values that a server has for the fixture's keys.
func (s *servers) contents(ctx context.Context, server string) (map[string]string, error) {
	values, err := s.named[server].Client.MGet(ctx, allKeys...).Result()
	contents := map[string]string{}
	for i, value := range values {
		contents[allKeys[i]], _ = value.(string)
	}
	return contents, err
}
