// Package flow is flow control: it owns each client's window, and the process's budget of memory.
// It works on numbers alone, and must not touch a socket, a command or a reply.
//
// A node's replies to all clients come down one connection, which must be read whether or not
// those clients read. So the only way to hold back a client's replies is not to send its commands.
// Its window decides that. The budget is the backstop for when a window has guessed wrong.
package flow

const (
	maxInFlight = 1024 // commands sent and not yet answered in order

	firstDepth = 16
	// MaxDepth is how many commands' worth of values a client may have in flight.
	MaxDepth = 128

	windowBytes = 8 << 20 // of replies expected, or waiting for earlier ones
	// MaxUnsent is the bytes of replies that a client may leave unread before its commands stop being sent.
	MaxUnsent = 1 << 20
	// narrowBytes replaces both while memory is crowded. Pipelines of small replies still fit.
	narrowBytes = MaxDepth * leastGuess
	leastGuess  = 1 << 10
)

// Window limits what one client has in flight: in bytes, guessed from the size
// of its recent replies, and in values, in case the next are far larger.
type Window struct {
	account *Account
	asked   int  // values in flight
	depth   int  // the limit on asked; it grows only while a pipeline presses on it
	guess   int  // the bytes of one value
	brief   bool // the last command asked for no value, so its reply is short
}

// Charge is one command's part of a window.
type Charge struct {
	values, bytes int
}

// NewWindow returns the window of a new client.
func NewWindow(a *Account) Window {
	return Window{account: a, depth: firstDepth, guess: windowBytes / firstDepth}
}

// Guess is the expected size of the client's next value.
func (w *Window) Guess() int { return w.guess }

// MustRead reports whether a client must read its replies before more of its commands are sent. A bulk
// load that reads only at its end goes on, since its replies take less room than its waiting input does.
func (w *Window) MustRead(unsent, input int) bool {
	return unsent >= narrowBytes && (unsent >= MaxUnsent || w.account.crowded()) && (!w.brief || unsent >= input)
}

// Admits reports whether another command may go, behind those in flight and the bytes that are queued behind their replies.
func (w *Window) Admits(inFlight, queued int) bool {
	if inFlight == 0 {
		return true
	}
	due := queued + w.asked*w.guess
	return inFlight < maxInFlight && w.asked < w.depth && (due < narrowBytes || due < windowBytes && !w.account.crowded())
}

// Charge notes a command that asks for so many values of unknown size.
func (w *Window) Charge(values int) Charge {
	c := Charge{values, values * w.guess}
	w.asked += values
	w.brief = values == 0
	w.account.expected += c.bytes
	return c
}

// Credit gives a charge back, and learns from the size of its reply. pressing says that more commands are waiting.
func (w *Window) Credit(c Charge, size int, pressing bool) {
	if c.values == 0 {
		return
	}
	if c.values > 1 {
		size /= c.values
	}
	w.guess = max(min(size, windowBytes), w.guess-w.guess/4, leastGuess)
	if pressing && w.asked >= w.depth/2 {
		w.depth += c.values
	}
	w.depth = min(w.depth, MaxDepth*c.values)
	w.asked -= c.values
	w.account.expected -= c.bytes
}
