package main

import (
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/demo"
)

func demoCommand() *cobra.Command {
	var o demo.Options
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a pool on loopback, and compare it with a ketama ring",
		Long: `Start Redis nodes, a directory and a proxy on loopback, write keys through the
proxy, and show each node's count beside what twemproxy would have given it.
It then serves, with a dashboard and a VM placer, until Ctrl-C, and leaves
nothing behind. It needs redis-server.`,
		Example: "  ideaproxy demo\n  ideaproxy demo --grouped\n  ideaproxy demo --once --nodes 16 --keys 1000000",
		Args:    argsMatchUse,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// No signal may skip the clean-up: not a second one, nor that of a closed pipe.
			signal.Ignore(syscall.SIGPIPE)
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			tuneGC()
			o.Token = adminToken()
			o.PlacerToken = placerToken()
			o.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
			return demo.Run(ctx, os.Stdout, o)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&o.Once, "once", false, "exit after the table")
	flags.BoolVar(&o.Grouped, "grouped", false, "run a grouped pool, and show it before and after a rebalance")
	flags.IntVar(&o.Nodes, "nodes", 8, fmt.Sprintf("start `N` nodes, from 2 to %d", demo.MaxNodes))
	flags.IntVar(&o.Keys, "keys", 100_000, fmt.Sprintf("write `N` keys, up to %d", demo.MaxKeys))
	flags.Uint16Var(&o.Port, "port", 22121, "the proxy's `PORT`; a free one if it is taken")
	flags.Uint16Var(&o.AdminPort, "admin-port", 22280, "the admin server's `PORT`; a free one if it is taken")
	flags.Uint16Var(&o.PlacerPort, "placer-port", 22290, "the VM placer's `PORT`; a free one if it is taken")
	return cmd
}
