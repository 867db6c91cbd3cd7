// Package admin owns the proxy's HTTP API for health checks, metrics and operators, and the client that the
// operator commands use. It never talks to a node or the directory: it asks the pool and its mover.
package admin

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

const (
	// DefaultAddr is where the operator commands look for a server.
	DefaultAddr = "127.0.0.1:22280"
	// TokenVariable names the environment variable that holds the bearer token.
	TokenVariable = "IDEAPROXY_ADMIN_TOKEN"
)

const (
	maxKey    = 64 << 10
	maxHeader = 4 * maxKey // percent-encoding can triple a key
	maxBody   = 64 << 10
	maxReply  = 64 << 20 // for a reply, or one line of a job's
)

// Node is the result of adding a node.
type Node struct {
	Name   string `json:"name"`
	Addr   string `json:"addr"`
	Weight int    `json:"weight"`
	// Caveats say what cannot move between it and nodes of other versions.
	Caveats []string `json:"caveats,omitempty"`
	// NeedsRebalance says that the pool is grouped and the node has no group, so no key comes to it by itself.
	NeedsRebalance bool `json:"needs_rebalance,omitempty"`
}

// SweepReport is the result of a sweep.
type SweepReport struct {
	mover.SweepReport
	Grouped bool `json:"grouped,omitempty"` // so what it dropped were overrides
}

// AdoptReport is the result of an adoption.
type AdoptReport struct {
	mover.AdoptReport
	Grouped bool `json:"grouped,omitempty"` // it ends in groups, so the keys were counted and not recorded
}

// RegroupReport is the result of a regroup.
type RegroupReport struct {
	mover.RegroupReport
	MaxOverrides int `json:"max_overrides"`
}

// Progress is how far a job has come. Total is 0 when unknown.
type Progress struct {
	Stage string `json:"stage"`
	Done  int64  `json:"done"`
	Total int64  `json:"total"`
}

// event is one line of a job's stream. One field is set.
type event[Result any] struct {
	Progress *Progress `json:"progress,omitempty"`
	Result   *Result   `json:"result,omitempty"`
	Error    string    `json:"error,omitempty"`
}

// errorBody is the body of a refusal.
type errorBody struct {
	Error string `json:"error"`
}

// A request is the body of a job.
type request interface {
	validate() error
}

func require(ok bool, otherwise string) error {
	if !ok {
		return errors.New(otherwise)
	}
	return nil
}

type addRequest struct {
	Server string `json:"server"` // a line of the config's servers
	mover.AddOptions
}

func (r addRequest) validate() error {
	if _, err := config.ParseServer(r.Server); err != nil {
		return fmt.Errorf("server: %w", err)
	}
	return nil
}

type drainRequest struct {
	Node string `json:"node"`
	mover.MoveOptions
}

func (r drainRequest) validate() error {
	return cmp.Or(require(r.Node != "", "name the node to drain"), validLimits(r.MoveOptions))
}

type rebalanceRequest struct {
	mover.MoveOptions
}

func (r rebalanceRequest) validate() error {
	return cmp.Or(require(!r.Force, "force is for a drain only"), validLimits(r.MoveOptions))
}

func validLimits(o mover.MoveOptions) error {
	return require(o.Rate >= 0 && o.MaxBytes >= 0, "the rate and the size limit cannot be negative")
}

type regroupRequest struct {
	mover.RegroupOptions
}

func (r regroupRequest) validate() error {
	switch {
	case r.Bits != 0 && r.Cancel:
		return errors.New("bits cannot go with cancel")
	case r.Bits != 0 && (r.Bits < group.MinBits || r.Bits > group.MaxBits):
		return fmt.Errorf("bits must be %d to %d, not %d", group.MinBits, group.MaxBits, r.Bits)
	}
	return validLimits(mover.MoveOptions{Rate: r.Rate, MaxBytes: r.MaxBytes})
}

type dryRunRequest struct {
	DryRun bool `json:"dry_run"`
}

func (dryRunRequest) validate() error { return nil }

type checkRequest struct {
	Fix bool `json:"fix"`
}

func (checkRequest) validate() error { return nil }

type restoreRequest struct {
	mover.RestoreOptions
}

func (restoreRequest) validate() error { return nil }

// moveRequest has its key in the query, since JSON cannot hold every string of bytes.
type moveRequest struct {
	Node string `json:"node"`
	Home bool   `json:"home,omitempty"` // in place of a node; left out for the sake of older proxies
	mover.Consent
}

func (r moveRequest) validate() error {
	if r.Home {
		return require(r.Node == "", "name a node or ask for home, not both")
	}
	return require(r.Node != "", "name the node to move the key to")
}

// resolveRequest has its key in the query too.
type resolveRequest struct {
	Node string `json:"node"`
}

func (r resolveRequest) validate() error {
	return require(r.Node != "", "name the node whose copy to keep")
}
