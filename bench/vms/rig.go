package vms

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/placer"
	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

const patience = time.Minute

func build(ctx context.Context) (program string, remove func(), err error) {
	dir, err := os.MkdirTemp("", "bench-vms-")
	if err != nil {
		return "", nil, err
	}
	program, remove = filepath.Join(dir, "ideaproxy"), func() { os.RemoveAll(dir) }
	output, err := exec.CommandContext(ctx, "go", "build", "-o", program, "github.com/ideaproxy/ideaproxy/cmd/ideaproxy").CombinedOutput()
	if err != nil {
		remove()
		return "", nil, fmt.Errorf("build ideaproxy (run this in its clone, or give --ideaproxy): %w: %s", err, output)
	}
	return program, remove, nil
}

// rig is a new Redis, and placer processes that share it.
type rig struct {
	program string
	redis   *redisproc.Server
	ports   []*redisproc.Port
	placers []*exec.Cmd
	http    *http.Client
}

// withRig runs work on placers that know the hosts, and then audits the store.
func withRig(ctx context.Context, o options, placers int, hosts []size, work func(*rig) error) (err error) {
	r := &rig{program: o.program, placers: make([]*exec.Cmd, placers)}
	r.http = &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: o.clients}}
	if r.redis, err = redisproc.Start(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	for i := range placers {
		port, err := redisproc.ReservePort()
		if err != nil {
			return err
		}
		r.ports = append(r.ports, port)
		if err := r.start(ctx, i); err != nil {
			return err
		}
	}
	if err := each(ctx, len(hosts), o.clients, func(i int) error { return r.addHost(ctx, i, hosts[i]) }); err != nil {
		return err
	}
	if err := work(r); err != nil {
		return err
	}
	client, err := config.DirectoryClient("redis://" + r.redis.Addr)
	if err != nil {
		return err
	}
	defer client.Close()
	return placer.Audit(ctx, client)
}

func (r *rig) start(ctx context.Context, i int) error {
	cmd := exec.Command(r.program, "placer", "--listen", r.ports[i].Addr(), "--redis", "redis://"+r.redis.Addr)
	cmd.Env = append(os.Environ(), placer.TokenVariable+"=")
	if err := cmd.Start(); err != nil {
		return err
	}
	r.placers[i] = cmd
	return persist(ctx, func() error {
		_, _, err := r.call(ctx, i, http.MethodGet, "/readyz", "")
		return err
	})
}

func (r *rig) kill(i int) {
	if cmd := r.placers[i]; cmd != nil {
		_, _ = cmd.Process.Kill(), cmd.Wait() // both fail if it has gone
		r.placers[i] = nil
	}
}

func (r *rig) close() error {
	r.http.CloseIdleConnections()
	for i, port := range r.ports {
		r.kill(i)
		port.Release()
	}
	return r.redis.Stop()
}

// persist tries until it succeeds, or patience runs out.
func persist(ctx context.Context, try func() error) error {
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		if err := try(); err == nil || ctx.Err() != nil || time.Since(start) > patience {
			return err
		}
	}
}
