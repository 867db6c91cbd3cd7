package pool

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	// nearLimit is the part of a limit from which an operator is told of it.
	nearLimit = 0.7
	// quietRate is the commands a second, those within scripts too, under which a directory is far from filling a core.
	quietRate = 5000
	// cpuWindow is the time between the two readings of a directory that is not quiet.
	cpuWindow = 250 * time.Millisecond
	// adviceWait bounds both readings, so that a directory that has just hung costs a status only its advice.
	adviceWait = time.Second
)

// Advise says what an operator should do about the limits that a pool nears. It may read the directory, for up to a second.
func (p *Pool) Advise(ctx context.Context, s Status) []string {
	if s.Kind == Grouped {
		return s.Groups.advice()
	}
	regrouping := s.Groups != nil
	if s.Kind != PerKey || regrouping || p.Problem() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, adviceWait)
	defer cancel()
	load, err := readDirectoryLoad(ctx, p.directory.(redis.Scripter), p.Config.Name)
	if err != nil {
		return nil // the pool's state tells of a directory that fails
	}
	if s.Moving != nil { // a job's work passes
		load.cpu = 0
	}
	return load.advice()
}

func (g *Groups) advice() []string {
	if float64(g.Overrides) < nearLimit*float64(g.MaxOverrides) {
		return nil
	}
	return []string{fmt.Sprintf("The pool has %d of the %d overrides that max_overrides allows. At that limit, gathers and moves of single keys fail. "+
		"Raise it, or send keys home with `ideaproxy regroup`; --pinned sends gathered keys too.", g.Overrides, g.MaxOverrides)}
}

// directoryLoad is how much of its server a directory uses. A part that is not known is 0.
type directoryLoad struct {
	memory      float64 // as a part of memoryLimit
	memoryLimit string  // in words
	cpu         float64 // of the main thread, as a part of one core
}

func (l directoryLoad) advice() (advice []string) {
	if l.memory >= nearLimit {
		advice = append(advice, fmt.Sprintf("The directory uses %.0f%% of %s. "+
			"`ideaproxy regroup` changes the pool to groups, whose directory does not grow with the keys.", 100*l.memory, l.memoryLimit))
	}
	if l.cpu >= nearLimit {
		advice = append(advice, fmt.Sprintf("The directory's main thread uses %.0f%% of a core. "+
			"`ideaproxy regroup` changes the pool to groups, where no request asks the directory.", 100*min(l.cpu, 1)))
	}
	return advice
}

// infoScript is given a key of the pool, which leads it to the right master of a cluster. A plain INFO would go to any.
var infoScript = redis.NewScript(`
return redis.call('INFO', 'server') .. redis.call('INFO', 'memory') .. redis.call('INFO', 'stats') .. redis.call('INFO', 'cpu')`)

func readDirectoryLoad(ctx context.Context, directory redis.Scripter, pool string) (directoryLoad, error) {
	read := func() (node.Info, error) {
		text, err := infoScript.Run(ctx, directory, []string{store.KeyPrefix + pool + "}:meta"}).Text()
		return node.Info(text), err
	}
	first, err := read()
	if err != nil {
		return directoryLoad{}, err
	}
	if first.Int("instantaneous_ops_per_sec") < quietRate {
		return loadBetween(first, first), nil
	}
	wakeup.Sleep(ctx, cpuWindow, nil)
	second, err := read()
	if err != nil {
		return directoryLoad{}, err
	}
	return loadBetween(first, second), nil
}

func loadBetween(first, second node.Info) directoryLoad {
	load := directoryLoad{memoryLimit: "its maxmemory"}
	limit := second.Int("maxmemory")
	used := second.Int("used_memory") - second.Int("mem_not_counted_for_evict")
	if limit == 0 {
		load.memoryLimit = "its host's memory"
		limit = second.Int("total_system_memory")
		used = second.Int("used_memory")
	}
	if limit > 0 {
		load.memory = float64(used) / float64(limit)
	}
	// The server's own clock leaves out the network's delays. After a failover the readings are of two servers.
	elapsed := time.Duration(second.Int("server_time_usec")-first.Int("server_time_usec")) * time.Microsecond
	if elapsed > 0 && first.Field("run_id") == second.Field("run_id") {
		load.cpu = (cpuSeconds(second) - cpuSeconds(first)) / elapsed.Seconds()
	}
	return load
}

// cpuSeconds is the main thread's time so far, or the process's where the system does not count by thread.
func cpuSeconds(info node.Info) (total float64) {
	for _, field := range []string{"used_cpu_sys", "used_cpu_user"} {
		seconds, _ := strconv.ParseFloat(cmp.Or(info.Field(field+"_main_thread"), info.Field(field)), 64)
		total += seconds
	}
	return total
}
