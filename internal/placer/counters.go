package placer

import (
	"iter"
	"strconv"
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

// charges yields what a VM adds to each counter.
func (f *fleet) charges(r vmRecord) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		more := true
		charge := func(counter string, n int64) { more = more && yield(counter, n) }
		for _, host := range r.hosts() {
			charge(vmsCounter(host), 1)
			for resource, n := range r.Resources {
				charge(useCounter(host, resource), n)
			}
			for _, label := range r.pins() {
				charge(pinCounter(host, label), 1)
			}
		}
		for _, domain := range f.domains(r) {
			charge(groupCounter(r.Group), 1)
			charge(ruleCounter(r.Group), 1)
			charge(domainCounter(r.Group, domain), 1)
		}
	}
}
