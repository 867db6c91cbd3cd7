package client

import (
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

const patience = time.Second

// withInput returns a client that has sent some commands, and has no socket. The test sets the loop's clock.
func withInput(t *testing.T, input string) (*Client, *event.Loop) {
	t.Helper()
	p, err := pool.New(config.Pool{Name: "alpha", Distribution: "modula", Timeout: patience}, pool.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	loop := &event.Loop{Now: time.Minute}
	account := flow.NewBudget(flow.DefaultLimit).Open(&loop.Buffers)
	account.Sync()
	c := NewSet(loop, p, nil, account, stats.NewCounters(), &Totals{}).New(Session{})
	loop.Buffers.Write(&c.socket.In, []byte(input))
	return c, loop
}

// next returns the name of the command that may be dispatched, or "".
func next(c *Client) string {
	var cmd Command
	if !c.Next(&cmd) {
		return ""
	}
	return string(cmd.Args[0])
}

func TestEachHoldEndsOnlyByItsOwnEvent(t *testing.T) {
	for name, want := range map[string]struct {
		hold                  *hold.Reason
		byTouch, byTime, fail bool
	}{
		"refused": {hold: hold.Syntax, fail: true},
		"failed":  {hold: &hold.Reason{Kind: hold.Failed}, fail: true},
		"replies": {hold: hold.ForReplies, byTouch: true, byTime: true},
		"pool":    {hold: hold.ForPool(""), byTime: true},
		"move":    {hold: hold.ForMove, byTime: true},
		"room":    {hold: hold.ForRoom, byTime: true},
		"look-up": {hold: hold.ForLookup},
		"work":    {hold: hold.ForWork},
		"node":    {hold: hold.Blocked},
	} {
		c, loop := withInput(t, "first\r\nsecond\r\n")
		next(c)
		if waits := c.Wait(want.hold); waits == want.fail {
			t.Errorf("%s: waits is %v", name, waits)
		}
		if want.fail {
			continue
		}
		byTouch := next(c) == "first"
		loop.Now += time.Millisecond
		c.set.Wake()
		byTime := next(c) == "first"
		c.Resume()
		if byTouch != want.byTouch || byTime != want.byTime || next(c) != "first" {
			t.Errorf("%s: tried again when touched: %v; in time: %v", name, byTouch, byTime)
		}
	}
}

func TestAWaitThatRunsOutFailsTheCommandsThatHadArrivedAndNoLaterOne(t *testing.T) {
	c, loop := withInput(t, "first\r\nsecond\r\n")
	began, down := loop.Now, hold.ForPool("ERR down")
	for next(c) == "first" && c.Wait(down) {
		loop.Now = c.set.NextDue(time.Hour)
		c.set.Wake()
		c.set.touched = nil
		c.touched = false
		// Each try starts with a look-up, which must not restart the clock.
		next(c)
		c.Wait(hold.ForLookup)
		c.wait.state = retrying
	}
	if waited := loop.Now - began; waited < patience || waited > patience+25*time.Millisecond {
		t.Errorf("it failed after %v", waited)
	}
	c.Advance()
	loop.Buffers.Write(&c.socket.In, []byte("third\r\n"))
	if next(c) != "second" || c.Wait(down) {
		t.Error("the command behind it waits all over again")
	}
	c.Advance()
	if next(c) != "third" || !c.Wait(down) {
		t.Error("a command that came later does not wait")
	}
}

func TestACommandWaitsForOneThatRunsAloneAndForAReload(t *testing.T) {
	c, _ := withInput(t, "first\r\nsecond\r\n")
	next(c)
	slot := c.Expect()
	c.Replies.RunAlone()
	c.Advance()
	if got := next(c); got != "" {
		t.Fatalf("%s ran beside the first", got)
	}
	slot.Fill([]byte("+OK\r\n"))
	c.set.Pause()
	if got := next(c); got != "" {
		t.Fatalf("%s ran during a reload", got)
	}
	c.set.SwitchPool(c.set.pool)
	if got := next(c); got != "second" {
		t.Errorf("then %q ran", got)
	}
}

func TestWhatIsKeptForACommandEndsWithIt(t *testing.T) {
	c, _ := withInput(t, "first\r\nsecond\r\n")
	var cmd Command
	cleaned := 0
	c.Next(&cmd)
	c.Defer(func() { cleaned++ })
	c.Wait(hold.ForReplies)
	if c.Next(&cmd); cmd.Fresh || cleaned != 0 || !c.HasWaited() {
		t.Fatalf("at its second try: fresh %v, cleaned %d times", cmd.Fresh, cleaned)
	}
	c.Advance()
	if c.Next(&cmd); !cmd.Fresh || cleaned != 1 || c.HasWaited() || c.Offset() != int64(len("first\r\n")) {
		t.Errorf("at the next command: fresh %v, cleaned %d times, offset %d", cmd.Fresh, cleaned, c.Offset())
	}
}

func TestNothingRunsAfterAMalformedCommand(t *testing.T) {
	c, _ := withInput(t, "*x\r\nsecond\r\n")
	if first, second := next(c), next(c); first != "" || second != "" || c.Replies.Unsent() == 0 {
		t.Errorf("%q and %q ran, with %d bytes of reply", first, second, c.Replies.Unsent())
	}
}
