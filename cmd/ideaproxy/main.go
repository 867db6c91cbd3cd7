// Ideaproxy is a Redis shard proxy that places keys by load, and the commands that operate it.
package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
)

func main() {
	redis.SetLogger(noLog{})
	if err := rootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "ideaproxy:", strings.ReplaceAll(err.Error(), "\n", "; "))
		os.Exit(1)
	}
}

// noLog silences go-redis, whose failures come back as errors too.
type noLog struct{}

func (noLog) Printf(context.Context, string, ...any) {}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := proxyCommand()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see `%s --help`)", err, cmd.CommandPath())
	})
	root.AddCommand(demoCommand(), statusCommand(), locateCommand(), adoptCommand(), nodeCommand(),
		rebalanceCommand(), moveCommand(), sweepCommand(), checkCommand(), resolveCommand(), restoreCommand(), discardCommand(), placerCommand())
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

// argsAsInUse wants one argument for each word after the first in the command's Use.
func argsAsInUse(cmd *cobra.Command, args []string) error {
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
