// Ideaproxy is a Redis shard proxy that places keys by load, and the commands that operate it.
// It owns the flags, the signals and what is printed. Its operator commands never touch a node or
// the directory: they ask a running proxy through its admin API.
package main

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
)

func main() {
	logging.Disable() // go-redis returns its failures as errors too
	if err := rootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "ideaproxy:", strings.ReplaceAll(err.Error(), "\n", "; "))
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := proxyCommand()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see `%s --help`)", err, cmd.CommandPath())
	})
	o := new(operator) // only one command runs, so they can share it
	root.AddCommand(
		demoCommand(), o.statusCommand(), o.locateCommand(), o.adoptCommand(), o.nodeCommand(), o.rebalanceCommand(), o.regroupCommand(),
		o.moveCommand(), o.sweepCommand(), o.checkCommand(), o.resolveCommand(), o.restoreCommand(), o.discardCommand(), placerCommand(),
	)
	addHelpAndCompletion(root)
	return root
}

// noSubcommand refuses what is left of a command line that matched no subcommand.
func noSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = 2
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q: did you mean %s?", args[0], near[0])
	}
	return fmt.Errorf("unknown command %q (see `%s --help`)", args[0], cmd.CommandPath())
}

// argsMatchUse wants one argument for each placeholder in the command's Use line, such as two for "move KEY NODE".
func argsMatchUse(cmd *cobra.Command, args []string) error {
	if len(args) != len(strings.Fields(cmd.Use))-1 {
		return fmt.Errorf("wrong number of arguments: want `%s %s`", cmd.Parent().CommandPath(), cmd.Use)
	}
	return nil
}

func checkAddr(flag, addr string) error {
	_, port, _ := net.SplitHostPort(addr)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return fmt.Errorf("%s %q: want HOST:PORT", flag, addr)
	}
	return nil
}

// adminToken drops the newline that a secret read from a file often ends with.
func adminToken() string { return strings.TrimSpace(os.Getenv(admin.TokenVariable)) }

// stamp is the release's version, which the build sets with -X main.stamp.
var stamp string

func version() (v string) {
	if build, ok := debug.ReadBuildInfo(); ok {
		v = build.Main.Version
	}
	return cmp.Or(stamp, v, "(devel)")
}
