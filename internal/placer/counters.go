package placer

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// The counters in Redis. Each is a sum over the VMs, kept so that a txn can check it.

func vmsCounter(host string) string           { return "vms\t" + host }
func useCounter(host, resource string) string { return "use\t" + host + "\t" + resource }
func pinCounter(host, label string) string    { return "pin\t" + host + "\t" + label }
func groupCounter(g Group) string             { return "group\t" + g.Name }
func domainCounter(g Group, d string) string  { return "domain\t" + g.Name + "\t" + d }
func ruleCounter(g Group) string {
	return "rule\t" + g.Name + "\t" + g.Rule + "\t" + g.Per + "\t" + strconv.FormatInt(g.Max, 10)
}

// charges returns what a VM adds to each counter.
func (f *fleet) charges(r vmRecord) map[string]int64 {
	charges := map[string]int64{}
	for _, host := range r.hosts() {
		charges[vmsCounter(host)]++
		for resource, n := range r.Resources {
			charges[useCounter(host, resource)] += n
		}
		for _, label := range r.pins() {
			charges[pinCounter(host, label)]++
		}
	}
	for _, domain := range f.domains(r) {
		charges[groupCounter(r.Group)]++
		charges[ruleCounter(r.Group)]++
		charges[domainCounter(r.Group, domain)]++
	}
	return charges
}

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
