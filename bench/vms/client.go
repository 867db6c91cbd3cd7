package vms

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ideaproxy/ideaproxy/internal/placer"
)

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

// call asks one of the placers, in turn as via rises. A 409 is no error.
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

// agrees checks each host's use, as a placer reports it, against the replies that f was built from.
func (r *rig) agrees(ctx context.Context, f *fleet) error {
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
