package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestRecoveryIsThatOfTheSlowestClient(t *testing.T) {
	start := time.Now()
	at := func(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }
	s := &stream{exchanges: [][]exchange{{
		{client: 0, sent: at(0), answered: at(1), ok: 2},
		{client: 1, sent: at(0), answered: at(2), ok: 1, failed: 1},
		{client: 1, sent: at(2), answered: at(5), ok: 2},
		{client: 0, sent: at(6), answered: at(7), ok: 2},
		{client: 0, sent: at(8), answered: at(9), failed: 2},
	}}}
	want := summary{ok: 7, failed: 1, rate: 7.0 / 8, longest: 3 * time.Second, recovered: 5 * time.Second}
	if got := s.between(start, at(8)); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := s.between(start, at(10)).recovered; got != 10*time.Second {
		t.Errorf("a client that still fails has recovered after %v", got)
	}
}

func TestAFalseNilFailsTheRun(t *testing.T) {
	l, c, _ := oneRedis(t)
	s := &stream{depth: 2, next: func() ([]string, []byte) { return []string{"GET", "absent"}, []byte("$1\r\nv\r\n") }}
	start := time.Now()
	stop := l.load([]*contender{c}, s)
	redistest.Eventually(t, "an answer", func() bool { return s.between(start, time.Now()).ok > 0 })
	if err := stop(); err == nil || !strings.Contains(err.Error(), "a wrong answer") {
		t.Errorf("got %v", err)
	}
}
