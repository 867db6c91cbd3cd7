package event

import (
	"slices"
	"testing"
	"time"
)

func TestAPostWakesTheLoopAndIsRefusedOnceItEnds(t *testing.T) {
	l, err := NewLoop(time.Now(), MaxTransfer)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	var ran []int
	go func() {
		for i := range 3 {
			l.Post(func() { ran = append(ran, i) })
		}
	}()
	for len(ran) < 3 {
		l.Wait(time.Hour)
		for _, f := range l.TakePosted() {
			f()
		}
	}
	l.RefusePosts()
	if !slices.Equal(ran, []int{0, 1, 2}) || l.Post(func() {}) || l.TakePosted() != nil {
		t.Errorf("ran %v, and a late post must be refused", ran)
	}
}
