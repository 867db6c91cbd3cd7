package proxy

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// What cannot be measured is NaN: a peer is not our process, and only Linux has /proc.

// cpu returns the microseconds that a proxy has run for.
func (c *contender) cpu() float64 {
	threads, _ := filepath.Glob(c.proc("task/*/schedstat"))
	if len(threads) == 0 {
		return math.NaN()
	}
	var total float64
	for _, path := range threads {
		var ns float64
		text, _ := os.ReadFile(path)
		_, _ = fmt.Sscan(string(text), &ns) // a thread may just have ended
		total += ns / 1e3
	}
	return total
}

// memory returns a proxy's "VmRSS" now, or its peak, "VmHWM", in bytes.
func (c *contender) memory(field string) float64 {
	text, _ := os.ReadFile(c.proc("status"))
	var kib float64
	_, value, _ := strings.Cut(string(text), field+":")
	if _, err := fmt.Sscan(value, &kib); err != nil {
		return math.NaN()
	}
	return kib * 1024
}

// resetPeak makes the peak that of what follows.
func (c *contender) resetPeak() { _ = os.WriteFile(c.proc("clear_refs"), []byte("5"), 0) }

func (c *contender) proc(file string) string {
	if c.process == nil {
		return ""
	}
	return fmt.Sprintf("/proc/%d/%s", c.process.Process.Pid, file)
}

// directoryUsage returns the directory's microseconds of CPU and its bytes.
func (l *lab) directoryUsage(c *contender) (cpu, bytes float64) {
	if c.directory == "" {
		return math.NaN(), math.NaN()
	}
	info, _, err := l.ask(c.directory, "INFO")
	if err != nil {
		return math.NaN(), math.NaN()
	}
	user, _ := strconv.ParseFloat(info.Field("used_cpu_user"), 64)
	system, _ := strconv.ParseFloat(info.Field("used_cpu_sys"), 64)
	return (user + system) * 1e6, float64(info.Int("used_memory"))
}

// figure formats a number for a table.
func figure(format string, v float64) string {
	if math.IsNaN(v) {
		return "-"
	}
	return fmt.Sprintf(format, v)
}
