package placer

// Stats sums up the fleet.
type Stats struct {
	Hosts     int                      `json:"hosts"`
	Cordoned  int                      `json:"cordoned"`
	VMs       int                      `json:"vms"`
	Moves     int                      `json:"moves"`
	Resources map[string]ResourceStats `json:"resources"`
}

// ResourceStats sums up one resource.
type ResourceStats struct {
	Usable int64   `json:"usable"`
	Used   int64   `json:"used"`
	Share  float64 `json:"share"` // Used over Usable
	Gap    float64 `json:"gap"`   // how far the fullest host's share is above that
}

func (f *fleet) stats() Stats {
	s := Stats{Hosts: len(f.hosts), VMs: len(f.vms), Moves: f.moving.Len(), Resources: map[string]ResourceStats{}}
	fullest := map[string]float64{}
	for _, h := range f.hosts {
		if h.Cordoned {
			s.Cordoned++
		}
		for name, usable := range h.usable {
			r := s.Resources[name]
			s.Resources[name] = ResourceStats{Usable: r.Usable + usable, Used: r.Used + h.used[name]}
			fullest[name] = max(fullest[name], ratio(h.used[name], usable))
		}
	}
	for name, r := range s.Resources {
		r.Share = ratio(r.Used, r.Usable)
		r.Gap = max(0, fullest[name]-r.Share)
		s.Resources[name] = r
	}
	return s
}

// share is the largest fraction of the host that the amounts take.
func (h *host) share(a Amounts) (largest float64) {
	for resource, n := range a {
		largest = max(largest, ratio(n, h.usable[resource]))
	}
	return largest
}

func ratio(used, usable int64) float64 { return float64(used) / float64(max(1, usable)) }
