package trust

import "sync/atomic"

// Outcome remembers the latest count. It is safe for concurrent use, and at first doubts every generation.
type Outcome struct {
	latest atomic.Pointer[count]
}

type count struct {
	generation string
	doubt      error // nil if it is believed
}

// Doubt says why a generation is not believed, or is nil.
func (o *Outcome) Doubt(generation string) error {
	if c := o.latest.Load(); c != nil && c.generation == generation {
		return c.doubt
	}
	return ErrUnvetted
}

// Set records a count, and reports whether it leaves a doubt that the one before did not.
func (o *Outcome) Set(generation string, doubt error) (news bool) {
	before := o.latest.Swap(&count{generation, doubt})
	return doubt != nil && (before == nil || before.doubt == nil || before.doubt.Error() != doubt.Error())
}

// ForgetDoubt makes a generation that was not believed unvetted again, and reports whether there was one.
func (o *Outcome) ForgetDoubt() bool {
	c := o.latest.Load()
	return c != nil && c.doubt != nil && o.latest.CompareAndSwap(c, nil)
}
