package main

import (
	"fmt"
	"os"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/admin"
)

const eraseLine = "\r\x1b[K"

// meter shows progress: in place on a terminal, and else as a line every few seconds.
type meter struct {
	out      *os.File
	terminal bool
	shown    time.Time
}

func newMeter(out *os.File) *meter {
	info, err := out.Stat()
	return &meter{out: out, terminal: err == nil && info.Mode()&os.ModeCharDevice != 0}
}

func (m *meter) show(p admin.Progress) {
	if p.Done == 0 || !m.terminal && time.Since(m.shown) < 5*time.Second {
		return
	}
	m.shown = time.Now()
	text := fmt.Sprintf("%s: %d", p.Stage, p.Done)
	if p.Total > 0 {
		text += fmt.Sprintf(" of %d (%d%%)", p.Total, 100*p.Done/p.Total)
	}
	if m.terminal {
		fmt.Fprint(m.out, eraseLine, text)
	} else {
		fmt.Fprintln(m.out, text)
	}
}

func (m *meter) clear() {
	if m.terminal && !m.shown.IsZero() {
		fmt.Fprint(m.out, eraseLine)
	}
}
