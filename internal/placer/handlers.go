package placer

import (
	"encoding/json"
	"fmt"
	"net/http"
)

// call is one API request. A handler replies to it, or returns an error.
type call struct {
	w      *statusWriter
	r      *http.Request
	engine *engine
}

// answer replies with what decide returns: as a 201 if it created something, else a 200.
func answer[Body any](c call, dryRun bool, decide func(*txn) (Body, error)) error {
	var created bool
	body, err := ask(c.r.Context(), c.engine, dryRun, func(t *txn) (Body, error) {
		hosts := len(t.hosts)
		body, err := decide(t)
		created = t.placed > 0 || len(t.hosts) > hosts
		return body, err
	})
	switch {
	case err != nil:
		return err
	case created && !dryRun:
		reply(c.w, http.StatusCreated, body)
	default:
		reply(c.w, http.StatusOK, body)
	}
	return nil
}

// remove replies with a 204.
func remove(c call, decide func(*txn) error) error {
	if _, err := decode[struct{}](c.w, c.r); err != nil {
		return err
	}
	_, err := ask(c.r.Context(), c.engine, false, func(t *txn) (struct{}, error) { return struct{}{}, decide(t) })
	if err == nil {
		c.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// The bodies of requests.
type (
	dryRun struct {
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

func putHost(c call) error {
	name := c.r.PathValue("name")
	spec, err := decode[HostSpec](c.w, c.r)
	if err != nil {
		return err
	}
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

func getHost(c call) error {
	return answer(c, false, func(t *txn) (Host, error) {
		h, err := t.findHost(c.r.PathValue("name"))
		if err != nil {
			return Host{}, err
		}
		return h.view(), nil
	})
}

func deleteHost(c call) error {
	return remove(c, func(t *txn) error { return t.deleteHost(c.r.PathValue("name")) })
}

func cordon(on bool) func(call) error {
	return func(c call) error {
		if _, err := decode[struct{}](c.w, c.r); err != nil {
			return err
		}
		return answer(c, false, func(t *txn) (Host, error) { return t.cordon(c.r.PathValue("name"), on) })
	}
}

func drain(c call) error {
	name := c.r.PathValue("name")
	body, err := decode[dryRun](c.w, c.r)
	if err != nil {
		return err
	}
	// The cordon commits first, so that the plan cannot miss a VM placed meanwhile.
	if _, err := ask(c.r.Context(), c.engine, body.DryRun, func(t *txn) (Host, error) { return t.cordon(name, true) }); err != nil {
		return err
	}
	return answer(c, body.DryRun, func(t *txn) (Plan, error) { return t.drain(name) })
}

func rebalance(c call) error {
	body, err := decode[rebalanceRequest](c.w, c.r)
	if err != nil {
		return err
	}
	maxMoves := 10
	if body.MaxMoves != nil {
		maxMoves = *body.MaxMoves
	}
	if maxMoves < 1 || maxMoves > maxBatch {
		return invalid(fmt.Errorf("max_moves: want 1 to %d, not %d", maxBatch, maxMoves))
	}
	return answer(c, body.DryRun, func(t *txn) (Plan, error) { return t.rebalance(maxMoves), nil })
}

func putVM(c call) error {
	body, err := decode[vmRequest](c.w, c.r)
	if err != nil {
		return err
	}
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

func getVM(c call) error {
	return answer(c, false, func(t *txn) (VM, error) {
		v, err := t.findVM(c.r.PathValue("id"))
		if err != nil {
			return VM{}, err
		}
		return v.view(), nil
	})
}

func deleteVM(c call) error {
	return remove(c, func(t *txn) error { return t.release(c.r.PathValue("id")) })
}

// Batch is the answer to a batch, in the order asked.
type Batch struct {
	VMs []VM `json:"vms"`
}

func batch(c call) error {
	body, err := decode[batchRequest](c.w, c.r)
	if err != nil {
		return err
	}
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

func endMove(confirm bool) func(call) error {
	return func(c call) error {
		body, err := decode[moveRequest](c.w, c.r)
		if err != nil {
			return err
		}
		if err := checkID("to", body.To); err != nil {
			return invalid(err)
		}
		return answer(c, false, func(t *txn) (VM, error) { return t.endMove(c.r.PathValue("id"), body.To, confirm) })
	}
}

func stats(c call) error {
	return answer(c, false, func(t *txn) (Stats, error) { return t.stats(), nil })
}
