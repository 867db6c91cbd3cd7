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

// serverCPU returns the microseconds that some Redis servers have run for.
func (l *lab) serverCPU(addrs ...string) (total float64) {
	if len(addrs) == 0 {
		return math.NaN()
	}
	for _, addr := range addrs {
		total += 1e6 * l.info(addr, "used_cpu_user", "used_cpu_sys")
	}
	return total
}

// info returns the sum of some fields of a server's INFO.
func (l *lab) info(addr string, fields ...string) (sum float64) {
	if addr == "" {
		return math.NaN()
	}
	info, _, _ := l.ask(addr, "INFO")
	for _, field := range fields {
		value, err := strconv.ParseFloat(info.Field(field), 64)
		if err != nil {
			return math.NaN()
		}
		sum += value
	}
	return sum
}

// figure formats a number for a table.
func figure(format string, v float64) string {
	if math.IsNaN(v) {
		return "-"
	}
	return fmt.Sprintf(format, v)
}
