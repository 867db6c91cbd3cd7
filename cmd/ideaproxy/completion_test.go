package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestEveryCommandHasAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has the examples %q", cmd.CommandPath(), cmd.Example)
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(rootCommand())
}

func TestCompletion(t *testing.T) {
	t.Parallel()
	run(t, "completion", "bash").exits(0, "complete .* ideaproxy")
	run(t, "completion", "bsh").exits(1, "did you mean bash")

	_, p, _ := filledPool(t, 2, 0)
	tab := func(addr string, words ...string) *process {
		return run(t, append([]string{cobra.ShellCompNoDescRequestCmd}, append(words, "--admin-addr", addr, "")...)...)
	}
	tab(p.adminAddr, "node", "drain").exits(0, `\An0\nn1\n:4\n`)
	tab(p.adminAddr, "move", "key").exits(0, `\An0\nn1\n:4\n`)
	tab(p.adminAddr, "move").exits(0, `\A:4\n`)
	tab(p.adminAddr, "move", "key", "--home").exits(0, `\A:4\n`)
	run(t, cobra.ShellCompNoDescRequestCmd, "regroup", "--bits", "").exits(0, `\A16\n17\n18\n19\n20\n:4\n`)
	tab(redistest.FreeAddr(t), "node", "drain").exits(0, `\A:4\n`)
	run(t, cobra.ShellCompNoDescRequestCmd, "sweep", "--admin-addr", p.adminAddr, "--pool", "").exits(0, `\Aalpha\n:4\n`)
}
