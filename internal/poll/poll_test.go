package poll

import (
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestReadiness(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	p, err := New()
	check(err)
	defer p.Close()
	expect := func(timeout time.Duration, want ...Event) {
		t.Helper()
		if got, err := p.Wait(timeout); err != nil || !slices.Equal(got, want) {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	check(err)
	check(p.Add(pair[1], 0))
	check(p.Add(pair[0], Read))
	expect(0)

	_, err = unix.Write(pair[1], []byte("x"))
	check(err)
	expect(time.Hour, Event{pair[0], Read})
	expect(time.Hour, Event{pair[0], Read})
	check(p.Change(pair[0], Write))
	expect(time.Hour, Event{pair[0], Write})

	check(p.Change(pair[0], 0))
	p.Wake()
	expect(time.Hour)

	p.Drop(pair[1])
	check(p.Change(pair[0], Read))
	expect(time.Hour, Event{pair[0], Read | Broken})
	p.Drop(pair[0])
	expect(0)
}
