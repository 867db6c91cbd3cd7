package placer

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// Audit checks a store that nobody is writing to: each counter equals the sum of
// its VMs, and no capacity, label or group rule is broken. It returns one fault.
func Audit(ctx context.Context, client redis.UniversalClient) error {
	s := store{client}
	f, at, err := load(ctx, s)
	if err != nil {
		return err
	}
	stored, err := s.scan(ctx, countersKey)
	if err != nil {
		return err
	}
	if head, err := s.run(ctx, inspectScript).Text(); err != nil {
		return err
	} else if head != at {
		return errors.New("the store changed during the audit")
	}

	sums := map[string]int64{}
	for id, v := range f.vms {
		for counter, n := range f.charges(v.vmRecord) {
			sums[counter] += n
		}
		if !f.keepsRules(v) {
			return fmt.Errorf("VM %q breaks a capacity, label or group rule", id)
		}
	}
	for counter, sum := range sums {
		if stored[counter] != strconv.FormatInt(sum, 10) {
			return fmt.Errorf("the counter %q is %q, and its VMs add up to %d", counter, stored[counter], sum)
		}
		delete(stored, counter)
	}
	for counter, n := range stored {
		return fmt.Errorf("the counter %q is %q, and has no VM", counter, n)
	}
	return nil
}

func (f *fleet) keepsRules(v *vm) bool {
	ok := true
	for _, name := range v.hosts() {
		h := f.hosts[name]
		for resource := range v.Resources {
			ok = ok && h.used[resource] <= h.usable[resource]
		}
		for label, value := range v.Requires {
			ok = ok && h.Labels[label] == value
		}
	}
	for _, domain := range f.domains(v.vmRecord) {
		g := f.groups[v.Group.Name]
		ok = ok && domain != "" && g.Group == v.Group &&
			(g.Rule == Affinity && len(g.members) == 1 || g.members[domain] <= g.Max)
	}
	return ok
}
