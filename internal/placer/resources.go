package placer

import "slices"

// resourceIndex numbers the resources that hosts have, for the rule's vectors.
type resourceIndex struct {
	number map[string]int
	hosts  []int // by number; 0 means that it is free
}

func (x *resourceIndex) hold(capacity Amounts) {
	if x.number == nil {
		x.number = map[string]int{}
	}
	for name := range capacity {
		i, known := x.number[name]
		if !known {
			if i = slices.Index(x.hosts, 0); i < 0 {
				i, x.hosts = len(x.hosts), append(x.hosts, 0)
			}
			x.number[name] = i
		}
		x.hosts[i]++
	}
}

func (x *resourceIndex) release(capacity Amounts) {
	for name := range capacity {
		i := x.number[name]
		if x.hosts[i]--; x.hosts[i] == 0 {
			delete(x.number, name)
		}
	}
}

// unknown counts the resources that no host has.
func (x *resourceIndex) unknown(a Amounts) (n int) {
	for name := range a {
		if _, known := x.number[name]; !known {
			n++
		}
	}
	return n
}

// vector leaves out the resources that no host has.
func (x *resourceIndex) vector(a Amounts) []float64 {
	v := make([]float64, len(x.hosts))
	for name, n := range a {
		if i, known := x.number[name]; known {
			v[i] = float64(n)
		}
	}
	return v
}
