package vms

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/placer"
	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

const timeout = time.Minute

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
	r.http = &http.Client{Timeout: timeout, Transport: &http.Transport{MaxIdleConnsPerHost: o.clients}}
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
	return retry(ctx, func() error {
		_, _, err := r.call(ctx, i, http.MethodGet, "/readyz", "")
		return err
	})
}

func (r *rig) kill(i int) {
	if cmd := r.placers[i]; cmd != nil {
		_ = cmd.Process.Kill() // fails if it has gone already
		_ = cmd.Wait()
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

// retry calls try until it succeeds, or the timeout passes.
func retry(ctx context.Context, try func() error) error {
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		if err := try(); err == nil || ctx.Err() != nil || time.Since(start) > timeout {
			return err
		}
	}
}

// each calls work for 0 to n-1, in order, with some calls in flight at once.
func each(ctx context.Context, n, inFlight int, work func(i int) error) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range inFlight {
		workers.Go(func() {
			for i := int(next.Add(1) - 1); i < n && ctx.Err() == nil; i = int(next.Add(1) - 1) {
				if err := work(i); err != nil {
					stop(err)
				}
			}
		})
	}
	workers.Wait()
	return context.Cause(ctx)
}

// call sends a request to placer number via, modulo their count. A 409 is a refused VM, not an error.
func (r *rig) call(ctx context.Context, via int, method, path, body string) (status int, reply []byte, err error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+r.ports[via%len(r.ports)].Addr()+path, strings.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	res, err := r.http.Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer res.Body.Close()
	if reply, err = io.ReadAll(res.Body); err == nil && res.StatusCode >= 300 && res.StatusCode != http.StatusConflict {
		err = fmt.Errorf("%s %s: %s: %s", method, path, res.Status, reply)
	}
	return res.StatusCode, reply, err
}

func (r *rig) addHost(ctx context.Context, i int, s size) error {
	_, _, err := r.call(ctx, i, http.MethodPut, fmt.Sprint("/v1/hosts/", i), fmt.Sprintf(`{"capacity":{"cpu":%d,"ram":%d}}`, s.cpu, s.ram))
	return err
}

// place returns the host of VM number i, or -1 if it is refused.
func (r *rig) place(ctx context.Context, via, i int, v vm) (host, status int, err error) {
	body := fmt.Sprintf(`{"resources":{"cpu":%d,"ram":%d}`, v.cpu, v.ram)
	if v.apart != "" {
		body += fmt.Sprintf(`,"group":{"name":%q,"rule":%q}`, v.apart, placer.AntiAffinity)
	}
	status, reply, err := r.call(ctx, via, http.MethodPut, fmt.Sprint("/v1/vms/vm", i), body+"}")
	if err != nil || status == http.StatusConflict {
		return -1, status, err
	}
	var placed struct {
		Host int `json:"host,string"`
	}
	err = json.Unmarshal(reply, &placed)
	return placed.Host, status, err
}

// counter adds up a metric over the placers.
func (r *rig) counter(ctx context.Context, name string) (total int, err error) {
	for i := range r.ports {
		_, text, err := r.call(ctx, i, http.MethodGet, "/metrics", "")
		if err != nil {
			return 0, err
		}
		match := regexp.MustCompile(`(?m)^ideaproxy_placer_` + name + ` (\S+)$`).FindSubmatch(text)
		if match == nil {
			return 0, fmt.Errorf("the placer has no metric %s", name)
		}
		n, err := strconv.ParseFloat(string(match[1]), 64)
		if err != nil {
			return 0, err
		}
		total += int(n)
	}
	return total, nil
}

// checkUse checks each host's use, as a placer reports it, against the replies that f was built from.
func (r *rig) checkUse(ctx context.Context, f *fleet) error {
	return each(ctx, len(f.used), 8, func(i int) error {
		_, reply, err := r.call(ctx, i, http.MethodGet, fmt.Sprint("/v1/hosts/", i), "")
		var h placer.Host
		if err == nil {
			err = json.Unmarshal(reply, &h)
		}
		if got := (size{h.Used["cpu"], h.Used["ram"]}); err == nil && got != f.used[i] {
			err = fmt.Errorf("host %d has %+v in use, and its VMs add up to %+v", i, got, f.used[i])
		}
		return err
	})
}
