package proxy

// A node's replies to all clients come down one connection, which must be read
// whether or not they read. So the only way to hold back a client's replies is
// not to ask for them, and it has a window: of bytes, by the size of its recent
// replies, and of values, in case the next are far larger.
const (
	maxInFlight = 1024 // commands sent and not yet answered in order
	// The depth is of values asked for. It grows only while a pipeline presses on it.
	firstDepth, maxDepth = 16, 128

	window    = 8 << 20 // bytes of replies expected, or waiting for earlier ones
	maxUnsent = 1 << 20 // of replies, before its commands stop being sent
	// narrowWindow replaces both while memory is crowded. Pipelines of small replies still fit.
	narrowWindow = maxDepth * leastGuess
	leastGuess   = 1 << 10
)

// flow is a client's part in that.
type flow struct {
	inFlight int
	asked    int // values in flight
	depth    int
	guess    int  // the bytes of one
	queued   int  // bytes of replies that wait for earlier ones, or for their other parts
	brief    bool // its last command asked for no value
	full     bool // it is held until it reads
}

var firstFlow = flow{depth: firstDepth, guess: window / firstDepth}

func (c *client) unsent() int { return c.out.len() + c.backlog.bytes }

// crowded reports whether the process holds, or expects, enough to be careful.
func (l *loop) crowded() bool { return l.stock.used+l.expected > l.share.room }

// isFull reports whether a client must read before more of its commands are sent. A bulk load
// that reads only at its end goes on, since its replies take less room than its commands would.
func (l *loop) isFull(c *client) bool {
	n := c.unsent()
	return n >= narrowWindow && (n >= maxUnsent || l.crowded()) && (!c.brief || n >= c.in.len())
}

// admits reports whether a client's next command may go. With none in flight, one always may, once it has read.
func (l *loop) admits(c *client) bool {
	if c.full = l.isFull(c); c.full || c.head == nil {
		return !c.full
	}
	due := c.queued + c.asked*c.guess
	return c.inFlight < maxInFlight && c.asked < c.depth && (due < narrowWindow || due < window && !l.crowded())
}

// charge notes that r asks for values of unknown size.
func (l *loop) charge(r *request, values int) {
	c := r.client
	r.values, r.expected = values, values*c.guess
	c.asked, c.brief = c.asked+values, values == 0
	l.expected += r.expected
}

// credit learns from the size of r's reply.
func (l *loop) credit(r *request, size int) {
	c := r.client
	if r.values > 1 {
		size /= r.values
	}
	c.guess = max(min(size, window), c.guess-c.guess/4, leastGuess)
	if c.held && c.asked >= c.depth/2 {
		c.depth += r.values
	}
	c.depth = min(c.depth, maxDepth*r.values)
	c.asked -= r.values
	l.expected -= r.expected
}
