package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
)

// completionTimeout is how long a shell hangs on a Tab when the proxy is silent.
const completionTimeout = 2 * time.Second

var completionExamples = map[string]string{
	"bash":       "  source <(ideaproxy completion bash)",
	"zsh":        `  ideaproxy completion zsh > "${fpath[1]}/_ideaproxy"`,
	"fish":       "  ideaproxy completion fish > ~/.config/fish/completions/ideaproxy.fish",
	"powershell": "  ideaproxy completion powershell | Out-String | Invoke-Expression",
}

// addHelpAndCompletion adds cobra's own commands, with examples like the others.
func addHelpAndCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"})
	completion.Short = "Print the script that completes these commands in a shell"
	completion.Example = completionExamples["bash"] + "\n" + completionExamples["zsh"] + "\n" + completionExamples["fish"]
	completion.Args = noSubcommand
	completion.RunE = func(*cobra.Command, []string) error {
		return errors.New("name the shell: bash, zsh, fish or powershell")
	}
	for _, shell := range completion.Commands() {
		shell.Example = completionExamples[shell.Name()]
	}

	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Example = "  ideaproxy help node drain"
}

// statusOrEmpty returns an empty status on any error, since a shell completion has nowhere to show one.
func (o *operator) statusOrEmpty(cmd *cobra.Command) admin.Status {
	if o.configureClient() != nil {
		return admin.Status{}
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	status, _ := o.Status(ctx)
	return status
}

func (o *operator) completePool(cmd *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	for _, p := range o.statusOrEmpty(cmd).Pools {
		names = append(names, p.Pool)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// completeNode offers the pool's nodes for the argument at a position.
func (o *operator) completeNode(position int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
		if len(args) == position {
			for _, p := range o.statusOrEmpty(cmd).Pools {
				for _, n := range p.Nodes {
					names = append(names, cobra.CompletionWithDesc(n.Name, n.Addr))
				}
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
