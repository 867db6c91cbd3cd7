package placer

import (
	"encoding/json"
	"fmt"
	"net/http"
)

// call is one API request. A handler replies to it, or returns an error.
type call struct {
	w      http.ResponseWriter
	r      *http.Request
	engine *engine
	status int // of the reply, for the metrics
}

// answer replies with what decide returns: as a 201 if it created something, else a 200.
func answer[Body any](c *call, dryRun bool, decide func(*txn) (Body, error)) error {
	var created bool
	body, err := ask(c.r.Context(), c.engine, dryRun, func(t *txn) (Body, error) {
		hosts := len(t.hosts)
		body, err := decide(t)
		created = t.placed > 0 || len(t.hosts) > hosts
		return body, err
	})
	if err != nil {
		return err
	}
	if created && !dryRun {
		c.status = http.StatusCreated
	}
	reply(c.w, c.status, body)
	return nil
}

// remove replies with a 204.
func remove(c *call, decide func(*txn) error) error {
	_, err := ask(c.r.Context(), c.engine, false, func(t *txn) (struct{}, error) { return struct{}{}, decide(t) })
	if err == nil {
		c.status = http.StatusNoContent
		c.w.WriteHeader(c.status)
	}
	return err
}

// The bodies of requests.
type (
	noFields struct{}
	dryRun   struct {
		DryRun bool `json:"dry_run"`
	}
	rebalanceRequest struct {
		MaxMoves *int `json:"max_moves"`
		dryRun
	}
	vmRequest struct {
		VMSpec
		dryRun
	}
	batchRequest struct {
		VMs []json.RawMessage `json:"vms"` // decoded singly, so that an error can say which
		dryRun
	}
	moveRequest struct {
		To string `json:"to"`
	}
)

func putHost(c *call, spec HostSpec) error {
	name := c.r.PathValue("name")
	if err := spec.validate(); err != nil {
		return invalid(err)
	}
	return answer(c, false, func(t *txn) (Host, error) {
		if err := t.putHost(name, spec); err != nil {
			return Host{}, err
		}
		return t.hosts[name].view(), nil
	})
}

func getHost(c *call) error {
	return answer(c, false, func(t *txn) (Host, error) {
		h, err := t.findHost(c.r.PathValue("name"))
		if err != nil {
			return Host{}, err
		}
		return h.view(), nil
	})
}

func deleteHost(c *call, _ noFields) error {
	return remove(c, func(t *txn) error { return t.deleteHost(c.r.PathValue("name")) })
}

func cordon(on bool) func(*call, noFields) error {
	return func(c *call, _ noFields) error {
		return answer(c, false, func(t *txn) (Host, error) { return t.cordon(c.r.PathValue("name"), on) })
	}
}

func drain(c *call, body dryRun) error {
	name := c.r.PathValue("name")
	// The cordon commits first, so that the plan cannot miss a VM placed meanwhile.
	if _, err := ask(c.r.Context(), c.engine, body.DryRun, func(t *txn) (Host, error) { return t.cordon(name, true) }); err != nil {
		return err
	}
	return answer(c, body.DryRun, func(t *txn) (Plan, error) { return t.drain(name) })
}

func rebalance(c *call, body rebalanceRequest) error {
	maxMoves := 10
	if body.MaxMoves != nil {
		maxMoves = *body.MaxMoves
	}
	if maxMoves < 1 || maxMoves > maxBatch {
		return invalid(fmt.Errorf("max_moves: want 1 to %d, not %d", maxBatch, maxMoves))
	}
	return answer(c, body.DryRun, func(t *txn) (Plan, error) { return t.rebalance(maxMoves), nil })
}

func putVM(c *call, body vmRequest) error {
	if err := body.validate(); err != nil {
		return invalid(err)
	}
	return answer(c, body.DryRun, func(t *txn) (VM, error) {
		placed, err := t.place([]Request{{c.r.PathValue("id"), body.VMSpec}})
		if err != nil {
			return VM{}, err
		}
		return placed[0], nil
	})
}

func getVM(c *call) error {
	return answer(c, false, func(t *txn) (VM, error) {
		v, err := t.findVM(c.r.PathValue("id"))
		if err != nil {
			return VM{}, err
		}
		return v.view(), nil
	})
}

func deleteVM(c *call, _ noFields) error {
	return remove(c, func(t *txn) error { return t.release(c.r.PathValue("id")) })
}

// Batch is the answer to a batch, in the order asked.
type Batch struct {
	VMs []VM `json:"vms"`
}

func batch(c *call, body batchRequest) error {
	if len(body.VMs) < 1 || len(body.VMs) > maxBatch {
		return invalid(fmt.Errorf("vms: want 1 to %d, not %d", maxBatch, len(body.VMs)))
	}
	requests, seen := make([]Request, len(body.VMs)), map[string]bool{}
	for i, text := range body.VMs {
		if err := requests[i].parse(text, seen); err != nil {
			return invalid(fmt.Errorf("vms[%d]: %w", i, err))
		}
	}
	return answer(c, body.DryRun, func(t *txn) (Batch, error) {
		placed, err := t.place(requests)
		return Batch{placed}, err
	})
}

func (r *Request) parse(text []byte, seen map[string]bool) error {
	if err := unmarshalStrictly(text, r); err != nil {
		return explain(err)
	}
	if err := checkID("id", r.ID); err != nil {
		return err
	}
	if seen[r.ID] {
		return fmt.Errorf("id: %q is in the batch twice", r.ID)
	}
	seen[r.ID] = true
	return r.validate()
}

func endMove(confirm bool) func(*call, moveRequest) error {
	return func(c *call, body moveRequest) error {
		if err := checkID("to", body.To); err != nil {
			return invalid(err)
		}
		return answer(c, false, func(t *txn) (VM, error) { return t.endMove(c.r.PathValue("id"), body.To, confirm) })
	}
}

func stats(c *call) error {
	return answer(c, false, func(t *txn) (Stats, error) { return t.stats(), nil })
}
