package reply

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/event"
)

// recorder is a client whose socket takes so many bytes at each write.
type recorder struct {
	Queue
	loop     event.Loop
	free     FreeList
	takes    int
	written  bytes.Buffer
	answered int
}

func newRecorder(takes int) *recorder {
	r := &recorder{takes: takes}
	r.Queue = NewQueue(r, &r.loop, &r.free)
	return r
}

func (r *recorder) Answered(*Ticket, []byte) { r.answered++ }
func (r *recorder) Touch()                   {}
func (r *recorder) Send(data []byte) (int, error) {
	return r.written.Write(data[:min(len(data), r.takes)])
}

func (r *recorder) flushAll(t *testing.T) string {
	t.Helper()
	for r.Unsent() > 0 {
		if err := r.Flush(); err != nil {
			t.Fatal(err)
		}
	}
	return r.written.String()
}

// concatenation merges parts by putting them end to end.
type concatenation struct {
	buffers *buffer.Allocator
	done    bool
}

func (c *concatenation) Merge(dst *buffer.Buffer, parts [][]byte) {
	c.buffers.Write(dst, bytes.Join(parts, nil))
}
func (c *concatenation) Done() { c.done = true }

func TestRepliesLeaveInTheOrderOfTheCommandsWhateverOrderTheyComeIn(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newRecorder(1 + random.IntN(100_000))
		var want strings.Builder
		var arrivals []func()
		expect := func(s *Slot) {
			size := []int{0, 0, 0, 0, 0, Large, buffer.Chunk}[random.IntN(7)]
			text := fmt.Sprintf("<%d%s>", want.Len(), strings.Repeat("x", size))
			want.WriteString(text)
			arrivals = append(arrivals, func() { s.Fill([]byte(text)) })
		}
		commands := 0
		for range 20 {
			switch random.IntN(4) {
			case 0:
				r.Push([]byte("<own>"))
				want.WriteString("<own>")
				continue
			case 1:
				var j Join
				j.Begin(r.Add(), &concatenation{buffers: &r.loop.Buffers})
				for range random.IntN(4) {
					expect(j.AddPart())
				}
				j.End()
			default:
				expect(r.Add())
			}
			commands++
		}
		for _, i := range random.Perm(len(arrivals)) {
			arrivals[i]()
		}
		if got := r.flushAll(t); got != want.String() {
			t.Fatalf("seed %d: wrote %d bytes, which are not the %d expected", seed, len(got), want.Len())
		}
		if r.answered != commands || r.InFlight() != 0 || r.Queued() != 0 || r.loop.Buffers.Used() != 0 {
			t.Fatalf("seed %d: %d of %d answered, %d in flight, %d bytes queued, %d used", seed, r.answered, commands, r.InFlight(), r.Queued(), r.loop.Buffers.Used())
		}
	}
}

func TestAClosedQueueHoldsNothingAndStillTakesItsReplies(t *testing.T) {
	r := newRecorder(0)
	r.Push(make([]byte, 3*buffer.Chunk))
	first, second := r.Add(), r.Add()
	second.Fill([]byte("early"))
	var j Join
	merger := &concatenation{buffers: &r.loop.Buffers}
	j.Begin(r.Add(), merger)
	arrived, late := j.AddPart(), j.AddPart()
	j.End()
	arrived.Fill([]byte("half"))

	r.Close()
	if used := r.loop.Buffers.Used(); used != 0 {
		t.Errorf("%d bytes are still used", used)
	}
	late.Fill([]byte("late"))
	first.Fill([]byte("late"))
	if r.loop.Buffers.Used() != 0 || r.InFlight() != 0 || r.Unsent() != 0 || !merger.done {
		t.Errorf("%d bytes used, %d in flight, %d unsent, merger done: %v", r.loop.Buffers.Used(), r.InFlight(), r.Unsent(), merger.done)
	}
}

func TestAfterAnOverrunNoLaterReplyIsWritten(t *testing.T) {
	r := newRecorder(100)
	r.Add().Fill([]byte("a"))
	s := r.Add()
	r.Overrun()
	s.Fill([]byte("b"))
	if got := r.flushAll(t); got != "a" || !r.HasOverrun() {
		t.Errorf("wrote %q", got)
	}
}

func TestACommandThatRunsAloneDoesSoUntilItIsAnswered(t *testing.T) {
	r := newRecorder(0)
	s := r.Add()
	r.RunAlone()
	before := r.RunningAlone()
	s.Fill([]byte("a"))
	after := r.RunningAlone()
	r.Add()
	if !before || after || r.RunningAlone() {
		t.Errorf("alone before its reply: %v; after: %v; with the next command: %v", before, after, r.RunningAlone())
	}
}

func TestTheFirstRepliesOfAPipelineWaitBrieflyForTheRest(t *testing.T) {
	r := newRecorder(0)
	r.loop.Now = time.Second
	first := r.Add()
	r.Add()
	first.Fill([]byte("a"))
	if !r.MidBurst() {
		t.Error("it was not held back")
	}
	r.loop.Now += burstWait
	if r.MidBurst() {
		t.Error("a slow node holds it back for ever")
	}
}
