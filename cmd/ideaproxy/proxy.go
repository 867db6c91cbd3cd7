package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
	"github.com/ideaproxy/ideaproxy/internal/statsport"
)

const (
	maxThreads                 = 256
	minMbuf, maxMbuf           = 512, 16 << 20
	minBufferMiB, maxBufferMiB = 64, 1 << 20
)

var hostName = regexp.MustCompile(`^[\w.-]{1,253}$`)

// defaultConfFiles are twemproxy's default, and that of Debian's build of it.
var defaultConfFiles = []string{"conf/nutcracker.yml", "/etc/nutcracker/nutcracker.yml"}

type proxyFlags struct {
	version, describeStats, testConf, daemonize bool

	confFile, logFile, pidFile string
	logFormat                  string
	bufferMiB                  int
	verbosity                  uint
	stats                      statsFlags
	mbufSize                   uint
	threads                    int
	adminAddr                  string
	gossip                     gossipFlags
}

func proxyCommand() *cobra.Command {
	var f proxyFlags
	cmd := &cobra.Command{
		Use: "ideaproxy -c FILE",
		Long: `ideaproxy is a Redis shard proxy that places keys by load.

With -c it serves the pools of a configuration file, until SIGTERM or Ctrl-C.
It takes twemproxy's files and flags. SIGHUP reloads the file.
The other commands operate a running proxy through its --admin-addr.`,
		Example: `  ideaproxy demo
  ideaproxy -t -c pools.yml
  ideaproxy -c pools.yml --admin-addr ` + admin.DefaultAddr + `
  ideaproxy -c pools.yml --gossip-addr 10.0.0.1:7946 --join 10.0.0.2:7946 --gossip-key-file gossip.key`,
		Args: noSubcommand,
		RunE: func(cmd *cobra.Command, _ []string) error {
			f.stats.required = cmd.Flags().Changed("stats-port")
			return f.run()
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVarP(&f.confFile, "conf-file", "c", "", "the configuration `FILE` (default "+strings.Join(defaultConfFiles, ", then ")+")")
	flags.BoolVarP(&f.testConf, "test-conf", "t", false, "check the configuration file and exit")
	flags.BoolVarP(&f.daemonize, "daemonize", "d", false, "run in the background")
	flags.StringVarP(&f.pidFile, "pid-file", "p", "", "write the process id to `FILE`")
	flags.StringVarP(&f.logFile, "output", "o", "", "append the log to `FILE` (default stderr)")
	flags.UintVarP(&f.verbosity, "verbose", "v", 5, "log `LEVEL`: up to 3 errors, 4 warnings, 5 and 6 events, 7 to 11 everything")
	flags.StringVar(&f.logFormat, "log-format", "text", "write the log in `FORMAT`: text or json")
	flags.IntVarP(&f.stats.port, "stats-port", "s", 22222, "serve twemproxy's stats on `PORT`")
	flags.StringVarP(&f.stats.host, "stats-addr", "a", "0.0.0.0", "serve them on `HOST`")
	flags.IntVar(&f.threads, "threads", 0, "run `N` event loops for each pool (default half the cores)")
	flags.IntVar(&f.bufferMiB, "max-buffer-mib", flow.DefaultLimit>>20, "hold at most `N` MiB of commands and replies, for all pools together")
	flags.StringVar(&f.adminAddr, "admin-addr", "", "serve health checks and operator commands on `HOST:PORT`")
	f.gossip.register(cmd)
	flags.UintP("stats-interval", "i", 30000, "twemproxy's `MS`; no effect, since stats are always current")
	flags.UintVarP(&f.mbufSize, "mbuf-size", "m", 16384, "twemproxy's `BYTES`; no effect, since buffers grow as needed")
	flags.BoolVarP(&f.describeStats, "describe-stats", "D", false, "describe the stats and exit")
	flags.BoolVarP(&f.version, "version", "V", false, "show the version and exit")
	return cmd
}

func (f proxyFlags) run() (err error) {
	if f.version || f.describeStats {
		fmt.Fprintf(os.Stderr, "This is ideaproxy %s, compatible with nutcracker-%s\n", version(), statsport.Version)
		if f.describeStats {
			statsport.Describe(os.Stderr)
		}
		return nil
	}
	if err := f.validate(); err != nil {
		return err
	}
	if f.confFile == "" {
		if f.confFile, err = firstPresent(defaultConfFiles); err != nil {
			return err
		}
	}
	switch {
	case f.testConf:
		testConf(f.confFile)
		return nil
	case f.daemonize:
		return daemonize(func(ready func()) error { return serve(f, ready) })
	}
	return serve(f, func() {})
}

func (f proxyFlags) validate() error {
	_, notIP := netip.ParseAddr(f.stats.host)
	switch {
	case f.stats.port < 1 || f.stats.port > 65535:
		return fmt.Errorf("--stats-port %d: want 1 to 65535", f.stats.port)
	case notIP != nil && !hostName.MatchString(f.stats.host):
		return fmt.Errorf("--stats-addr %q: want an IP address or a host name, without a port", f.stats.host)
	case f.mbufSize < minMbuf || f.mbufSize > maxMbuf:
		return fmt.Errorf("--mbuf-size %d: want %d to %d", f.mbufSize, minMbuf, maxMbuf)
	case f.threads < 0 || f.threads > maxThreads:
		return fmt.Errorf("--threads %d: want 1 to %d", f.threads, maxThreads)
	case f.bufferMiB < minBufferMiB || f.bufferMiB > maxBufferMiB:
		return fmt.Errorf("--max-buffer-mib %d: want %d to %d", f.bufferMiB, minBufferMiB, maxBufferMiB)
	case f.logFormat != "text" && f.logFormat != "json":
		return fmt.Errorf("--log-format %q: want text or json", f.logFormat)
	}
	if f.adminAddr != "" {
		if err := checkAddr("--admin-addr", f.adminAddr); err != nil {
			return err
		}
	}
	return f.gossip.validate()
}

func firstPresent(paths []string) (string, error) {
	for _, path := range paths {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			return path, nil
		}
	}
	return "", errors.New("give a configuration file with -c FILE, or try `ideaproxy demo` or `ideaproxy --help`")
}

// testConf ends with twemproxy's words and exit status, which deploy scripts look for.
func testConf(path string) {
	name := "ideaproxy"
	if filepath.Base(os.Args[0]) == "nutcracker" { // installed in its place
		name = "nutcracker"
	}
	_, warnings, err := config.Load(path)
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n%[1]s: configuration file '%[3]s' syntax is invalid\n", name, err, path)
		os.Exit(1)
	}
	for _, warning := range warnings {
		fmt.Fprintf(os.Stderr, "%s: warning: %s\n", name, warning)
	}
	fmt.Fprintf(os.Stderr, "%s: configuration file '%s' syntax is ok\n", name, path)
}
