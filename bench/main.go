// Bench measures ideaproxy beside its peers. Run `go run ./bench --help`.
// It owns the root command only, and no part of the product may import its packages.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/bench/balance"
	"github.com/ideaproxy/ideaproxy/bench/proxy"
	"github.com/ideaproxy/ideaproxy/bench/vms"
)

func main() {
	root := &cobra.Command{Use: "bench", Short: "Measure ideaproxy beside its peers", SilenceErrors: true, SilenceUsage: true}
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(proxy.Command(), balance.Command(), vms.Command())
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}
