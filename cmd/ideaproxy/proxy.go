package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/config"
)

const maxThreads = 256

var hostName = regexp.MustCompile(`^[\w.-]{1,253}$`)

type proxyFlags struct {
	confFile  string
	testConf  bool
	statsPort int
	statsAddr string
	threads   int
	adminAddr string
	gossip    gossipFlags
}

// proxyCommand leaves -V -d -D -v -o -i -p and -m free, since twemproxy gives them a meaning.
func proxyCommand() *cobra.Command {
	var f proxyFlags
	cmd := &cobra.Command{
		Use: "ideaproxy -c FILE",
		Long: `ideaproxy is a Redis shard proxy that places keys by load.

With -c it serves the pools of a configuration file, until SIGTERM or Ctrl-C.
The other commands operate a running proxy through its --admin-addr.`,
		Example: `  ideaproxy demo
  ideaproxy -t -c pools.yml
  ideaproxy -c pools.yml --admin-addr ` + admin.DefaultAddr + `
  ideaproxy -c pools.yml --gossip-addr 10.0.0.1:7946 --join 10.0.0.2:7946 --gossip-key-file gossip.key`,
		Args: noSubcommand,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVarP(&f.confFile, "conf-file", "c", "", "the configuration `FILE`")
	flags.BoolVarP(&f.testConf, "test-conf", "t", false, "check the configuration file and exit")
	flags.IntVar(&f.threads, "threads", 0, "run `N` event loops for each pool (default half the cores)")
	flags.StringVar(&f.adminAddr, "admin-addr", "", "serve health checks and operator commands on `HOST:PORT`")
	f.gossip.register(cmd)
	flags.IntVarP(&f.statsPort, "stats-port", "s", 22222, "twemproxy's stats `PORT`; accepted, not opened")
	flags.StringVarP(&f.statsAddr, "stats-addr", "a", "0.0.0.0", "twemproxy's stats `HOST`; accepted, not opened")

	cmd.RunE = func(*cobra.Command, []string) error {
		if err := f.validate(); err != nil {
			return err
		}
		pools, _, err := config.Load(f.confFile)
		if err != nil {
			return err
		}
		if f.testConf {
			fmt.Fprintf(os.Stderr, "ideaproxy: configuration file '%s' syntax is ok\n", f.confFile)
			return nil
		}
		log := slog.New(slog.NewTextHandler(os.Stderr, nil))
		if flags.Changed("stats-port") || flags.Changed("stats-addr") {
			log.Warn("this version opens no stats port: -s and -a have no effect")
		}
		return serve(untilSignal(log), pools, f, log)
	}
	return cmd
}

func (f proxyFlags) validate() error {
	_, notIP := netip.ParseAddr(f.statsAddr)
	switch {
	case f.confFile == "":
		return errors.New("give a configuration file with -c FILE, or try `ideaproxy demo` or `ideaproxy --help`")
	case f.statsPort < 1 || f.statsPort > 65535:
		return fmt.Errorf("--stats-port %d: want 1 to 65535", f.statsPort)
	case notIP != nil && !hostName.MatchString(f.statsAddr):
		return fmt.Errorf("--stats-addr %q: want an IP address or a host name, without a port", f.statsAddr)
	case f.threads < 0 || f.threads > maxThreads:
		return fmt.Errorf("--threads %d: want 1 to %d", f.threads, maxThreads)
	}
	if f.adminAddr != "" {
		if err := checkAddr("--admin-addr", f.adminAddr); err != nil {
			return err
		}
	}
	return f.gossip.validate()
}
