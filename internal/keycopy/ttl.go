package keycopy

import (
	"math"
	"time"
)

// ttl is the time that a key or a hash field had left when it was read.
// It is relative, so the two servers' clocks need not agree. The zero value never expires.
type ttl struct {
	millis int64
	readAt time.Time
}

// newTTL takes a reply to PTTL or HPTTL.
func newTTL(pttl int64, readAt time.Time) ttl {
	if pttl == -1 {
		return ttl{}
	}
	return ttl{pttl, readAt}
}

func (t ttl) expires() bool { return !t.readAt.IsZero() }

// gone counts a PTTL of 0 like -2: to RESTORE, 0 would mean for ever.
func (t ttl) gone() bool { return t.expires() && t.millis <= 0 }

// left returns the milliseconds left at now: at least 1, or 0 if it never expires.
func (t ttl) left(now time.Time) int64 {
	if !t.expires() {
		return 0
	}
	// The server adds its clock to this, and the sum must not overflow even if that clock is a year ahead.
	const year = 365 * 24 * time.Hour
	longest := math.MaxInt64 - now.Add(year).UnixMilli()
	left := t.millis - now.Sub(t.readAt).Milliseconds()
	return min(max(left, 1), longest)
}
