package link

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
)

const (
	// A node that cannot evict is closed to new keys at one part of its maxmemory, and opens again at a lower one.
	closeAt, reopenAt = node.NearlyFull, 0.90

	refusingEvery = 250 * time.Millisecond // between the checks of a node that refuses
	doubtSpacing  = 20 * time.Millisecond  // the least time between checks, however many writes are refused
	replicaRedial = time.Second            // between dials of an address that leads to a replica
)

var (
	// ErrNearlyFull matches the refusal of a node that still takes writes, and has little room for them.
	ErrNearlyFull = errors.New("it is near its maxmemory, and cannot evict")
	// ErrWritesWait is the refusal of a node that leaves writes unanswered, as under CLIENT PAUSE.
	ErrWritesWait = errors.New("it does not answer writes")
)

// writes is what the link knows of whether the node takes writes. It is checked
// apart from the node's health, since a write that hangs must not count the node as down.
type writes struct {
	refusal atomic.Pointer[refusal]
	doubted atomic.Bool // a client's write was refused since the last check began
	alert   atomic.Bool // see MayRefuse
	due     wakeup.Signal

	checking sync.Mutex
	redialed time.Time // guarded by checking
}

type refusal struct {
	cause error
	since time.Time // of the first one of its kind
}

// Refusal says why the node takes no new keys, or is nil.
func (k *Link) Refusal() error {
	if r := k.writes.refusal.Load(); r != nil {
		return r.cause
	}
	return nil
}

// RefusedFor reports whether the node has answered with this error code for at least d.
func (k *Link) RefusedFor(code string, d time.Duration) bool {
	r := k.writes.refusal.Load()
	return r != nil && node.HasCode(r.cause, code) && time.Since(r.since) >= d
}

// MayRefuse reports whether the node refuses writes, or has a doubt that is yet to be checked. One that is only nearly full takes them.
func (k *Link) MayRefuse() bool { return k.writes.alert.Load() }

// DoubtWrites has the node's writes checked now. A client's error is no proof by itself, since a script can return any.
func (k *Link) DoubtWrites() {
	k.writes.doubted.Store(true)
	k.writes.alert.Store(true)
	k.writes.due.Raise()
}

// ConfirmRefusal is Refusal once any doubt has been checked.
func (k *Link) ConfirmRefusal() error {
	if err := k.Refusal(); err != nil {
		return err
	}
	k.writes.checking.Lock()
	defer k.writes.checking.Unlock()
	if k.writes.doubted.Load() {
		k.checkWrites()
	}
	return k.Refusal()
}

// WatchWrites checks every second, and at every doubt, whether the node takes writes. It returns when the link ends.
func (k *Link) WatchWrites() {
	for wait := time.Duration(0); wakeup.Sleep(k.ctx, wait, k.writes.due); {
		k.writes.checking.Lock()
		k.checkWrites()
		k.writes.checking.Unlock()
		wait = pingEvery
		if k.Refusal() != nil {
			wait = refusingEvery
		}
		wakeup.Sleep(k.ctx, doubtSpacing, nil)
	}
}

// checkWrites needs writes.checking held.
func (k *Link) checkWrites() {
	w := &k.writes
	w.doubted.Store(false)
	if err := k.Err(); err == nil || node.IsReply(err) {
		k.probe()
	}
	refusal := k.Refusal()
	w.alert.Store(refusal != nil && !errors.Is(refusal, ErrNearlyFull))
	if w.doubted.Load() { // raised during the check
		w.alert.Store(true)
	}
}

func (k *Link) probe() {
	var info node.Info
	probed := false
	err := k.Call(k.ctx, func(c *node.Conn) error {
		reply, err := c.Do("INFO")
		if err != nil {
			return err
		}
		info = node.Info(reply.Text)
		if info.Int("loading") == 1 {
			return node.Error("LOADING Redis is loading the dataset in memory")
		}
		probed = true
		return c.CheckWrites()
	})
	switch {
	case err == nil:
		k.setRefusal(lackOfRoom(info, k.Refusal()))
	case node.IsReply(err):
		k.setRefusal(err)
	case probed && errors.Is(err, os.ErrDeadlineExceeded):
		k.setRefusal(ErrWritesWait)
	}
	if info.Field("role") == "slave" || node.HasCode(err, "MASTERDOWN") {
		k.seekMaster()
	}
}

// lackOfRoom returns the refusal of a node that takes writes, given its last one.
func lackOfRoom(info node.Info, last error) error {
	limit := closeAt
	if errors.Is(last, ErrNearlyFull) || node.HasCode(last, "OOM") {
		limit = reopenAt
	}
	if info.CanEvict() || info.Fullness() < limit {
		return nil
	}
	return fmt.Errorf("%w: %.0f%% is used, and it takes new keys again under %.0f%%", ErrNearlyFull, 100*info.Fullness(), 100*reopenAt)
}

// seekMaster dials the address afresh, since it may have passed to a new master.
// If so the link takes that server's run id, which closes every connection to the old one.
func (k *Link) seekMaster() {
	if time.Since(k.writes.redialed) < replicaRedial {
		return
	}
	k.writes.redialed = time.Now()
	if c, err := k.Dial(node.Control, ""); err == nil {
		c.Close()
	}
}

func (k *Link) setRefusal(cause error) {
	old := k.writes.refusal.Load()
	var next *refusal
	if cause != nil {
		next = &refusal{cause, time.Now()}
		if old != nil && old.cause.Error() == cause.Error() {
			next.since = old.since
		}
	}
	k.writes.refusal.Store(next)
	switch {
	case old == nil && next != nil:
		k.o.Log.Warn("node takes no new keys", "node", k.o.Name, "cause", cause)
		k.o.OnChange()
	case old != nil && next == nil:
		k.o.Log.Info("node takes new keys again", "node", k.o.Name)
		k.o.OnChange()
	}
}
