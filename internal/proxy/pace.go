package proxy

import "time"

// maxPause is the longest that one node's replies are left unread for another's to catch up.
const maxPause = time.Second

// pace is for many windows overrun at once, when replies turn out far larger than the
// last. Those of a fast node then pile up behind a slow one's, and nothing shows whether
// their clients read. So while memory is short the fast node is not read.
//
// The oldest command in flight is first both for its node and for its client, so some node always is.
// If that one takes too long, the loop gives up on pacing, and those clients count as not reading.
func (l *loop) pace(short bool) {
	for _, b := range l.backends {
		switch pause := short && !l.share.gaveUp && b.runsAhead(); {
		case pause != (b.pausedAt != 0):
			b.pausedAt, b.progress = l.now*time.Duration(flag(pause)), l.now
			l.markUnflushed(b) // which changes what it is watched for
		case pause:
			b.progress, l.share.gaveUp = l.now, l.now-b.pausedAt > maxPause
		}
	}
}

// runsAhead reports whether the next reply would join many that wait for an earlier one.
func (b *backend) runsAhead() bool {
	r := b.head
	if r == nil {
		return false
	}
	c := r.owner()
	return c != nil && c.open && c.queued >= maxUnsent && r != c.head && (r.whole == nil || r.whole.request != c.head)
}
