package admin

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"syscall"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// silenceTimeout is how long a client waits for the server to say anything: several heartbeats, and more than a query may take.
const silenceTimeout = queryTimeout + ioTimeout

var errSilent = fmt.Errorf("no word for %v", silenceTimeout)

// Client calls an admin server. Jobs return when they are done.
type Client struct {
	Addr     string // host:port
	Token    string
	Pool     string         // may be empty if the proxy has one pool
	Progress func(Progress) // may be nil
}

// Status reads the client's pool, or all pools if it names none.
func (c Client) Status(ctx context.Context) (Status, error) {
	return get[Status](ctx, c, "/v1/status", url.Values{})
}

// Locate finds a key's node.
func (c Client) Locate(ctx context.Context, key string) (pool.Location, error) {
	return get[pool.Location](ctx, c, "/v1/locate", url.Values{"key": {key}})
}

// Add adds the node given by a line of the config's servers.
func (c Client) Add(ctx context.Context, server string, o mover.AddOptions) (Node, error) {
	return runJob[Node](ctx, c, "/v1/node/add", url.Values{}, addRequest{server, o})
}

// Drain empties a node and retires it.
func (c Client) Drain(ctx context.Context, node string, o mover.MoveOptions) (mover.MoveReport, error) {
	return runJob[mover.MoveReport](ctx, c, "/v1/node/drain", url.Values{}, drainRequest{node, o})
}

// Rebalance levels the nodes.
func (c Client) Rebalance(ctx context.Context, o mover.MoveOptions) (mover.MoveReport, error) {
	return runJob[mover.MoveReport](ctx, c, "/v1/rebalance", url.Values{}, rebalanceRequest{o})
}

// Regroup changes a per-key pool to groups, or sends a grouped pool's overrides home.
func (c Client) Regroup(ctx context.Context, o mover.RegroupOptions) (RegroupReport, error) {
	return runJob[RegroupReport](ctx, c, "/v1/regroup", url.Values{}, regroupRequest{o})
}

// Sweep drops the entries, or the overrides, that have no key.
func (c Client) Sweep(ctx context.Context, dryRun bool) (SweepReport, error) {
	return runJob[SweepReport](ctx, c, "/v1/sweep", url.Values{}, dryRunRequest{dryRun})
}

// Adopt ends a ring, and leaves its keys where they are.
func (c Client) Adopt(ctx context.Context, dryRun bool) (AdoptReport, error) {
	return runJob[AdoptReport](ctx, c, "/v1/adopt", url.Values{}, dryRunRequest{dryRun})
}

// Check compares the nodes with the directory.
func (c Client) Check(ctx context.Context, fix bool) (mover.CheckReport, error) {
	return runJob[mover.CheckReport](ctx, c, "/v1/check", url.Values{}, checkRequest{fix})
}

// Restore serves again the copies that were set aside.
func (c Client) Restore(ctx context.Context, o mover.RestoreOptions) (mover.QuarantineReport, error) {
	return runJob[mover.QuarantineReport](ctx, c, "/v1/restore", url.Values{}, restoreRequest{o})
}

// Discard deletes the copies that were set aside.
func (c Client) Discard(ctx context.Context, dryRun bool) (mover.QuarantineReport, error) {
	return runJob[mover.QuarantineReport](ctx, c, "/v1/discard", url.Values{}, dryRunRequest{dryRun})
}

// Move takes a key to a node, and returns where the key then lives.
func (c Client) Move(ctx context.Context, key, node string, consent mover.Consent) (pool.Location, error) {
	return runJob[pool.Location](ctx, c, "/v1/move", url.Values{"key": {key}}, moveRequest{Node: node, Consent: consent})
}

// SendHome takes a key to its group's node, and returns where the key then lives.
func (c Client) SendHome(ctx context.Context, key string, consent mover.Consent) (pool.Location, error) {
	return runJob[pool.Location](ctx, c, "/v1/move", url.Values{"key": {key}}, moveRequest{Home: true, Consent: consent})
}

// Resolve keeps one node's copy of a key, and returns where the key then lives.
func (c Client) Resolve(ctx context.Context, key, node string) (pool.Location, error) {
	return runJob[pool.Location](ctx, c, "/v1/resolve", url.Values{"key": {key}}, resolveRequest{node})
}

func get[Reply any](ctx context.Context, c Client, path string, query url.Values) (reply Reply, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, silenceTimeout, errSilent)
	defer cancel()
	body, err := c.send(ctx, http.MethodGet, path, query, nil)
	if err != nil {
		return reply, err
	}
	defer body.Close()
	if err := json.NewDecoder(io.LimitReader(body, maxReply)).Decode(&reply); err != nil {
		return reply, fmt.Errorf("cannot read the reply of %s: %w", c.Addr, err)
	}
	return reply, nil
}

func runJob[Result any](ctx context.Context, c Client, path string, query url.Values, req request) (none Result, err error) {
	payload, err := json.Marshal(req)
	if err != nil {
		return none, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(silenceTimeout, func() { cancel(errSilent) })
	defer watchdog.Stop()
	body, err := c.send(ctx, http.MethodPost, path, query, payload)
	if err != nil {
		return none, err
	}
	defer body.Close()

	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxReply)
	for lines.Scan() {
		watchdog.Reset(silenceTimeout)
		var e event[Result]
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			break
		}
		switch {
		case e.Error != "":
			return none, errors.New(e.Error)
		case e.Result != nil:
			return *e.Result, nil
		case e.Progress != nil && c.Progress != nil:
			c.Progress(*e.Progress)
		}
	}
	cause := cmp.Or(context.Cause(ctx), errors.New("the connection to the proxy was lost"))
	return none, fmt.Errorf("the job was cut short (%w): run the command again to carry on", cause)
}

// send returns the body of a successful reply. It uses no HTTP proxy and
// follows no redirect, so the token goes to Addr alone.
func (c Client) send(ctx context.Context, method, path string, query url.Values, payload []byte) (io.ReadCloser, error) {
	if c.Pool != "" {
		query.Set("pool", c.Pool)
	}
	address := url.URL{Scheme: "http", Host: c.Addr, Path: path, RawQuery: query.Encode()}
	req, err := http.NewRequestWithContext(ctx, method, address.String(), bytes.NewReader(payload))
	if err != nil {
		return nil, fmt.Errorf("admin address %q: want HOST:PORT", c.Addr)
	}
	if payload != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	res, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("nothing listens on %s: start the proxy with --admin-addr %[1]s, or give this command the proxy's --admin-addr", c.Addr)
	case err != nil:
		return nil, fmt.Errorf("no answer from an admin server on %s: %w", c.Addr, err)
	case res.StatusCode == http.StatusOK:
		return res.Body, nil
	}
	defer res.Body.Close()
	var f errorBody
	if json.NewDecoder(io.LimitReader(res.Body, maxReply)).Decode(&f) != nil || f.Error == "" {
		return nil, fmt.Errorf("%s answered %d %s", c.Addr, res.StatusCode, http.StatusText(res.StatusCode))
	}
	return nil, errors.New(f.Error)
}
