package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/admin"
)

// operator is what the commands that call a running proxy have in common.
type operator struct {
	admin.Client
	json   bool
	quoted bool
}

// operation is what an operator command asks of the proxy, and how it reports the result.
type operation[Result any] struct {
	call func(ctx context.Context, args []string) (Result, error)
	// show writes the result for people. Cells that end in a tab are aligned.
	show func(w io.Writer, result Result, args []string)
	// verify, if set, returns an error for a result that is printed but must still exit 1.
	verify func(Result) error
}

// bind gives cmd the common flags, and has it run the operation.
func (op operation[Result]) bind(cmd *cobra.Command, o *operator) *cobra.Command {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&o.Addr, "admin-addr", admin.DefaultAddr, "the proxy's admin `HOST:PORT`")
	flags.StringVar(&o.Pool, "pool", "", "the pool's `NAME`, if the proxy has several")
	flags.BoolVar(&o.json, "json", false, "print the result as JSON")
	_ = cmd.RegisterFlagCompletionFunc("pool", o.completePool) // fails only for an unknown flag
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.Args = argsMatchUse
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := o.configureClient(); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		progress := newProgressMeter(os.Stderr)
		o.Progress = progress.show
		result, err := op.call(ctx, args)
		progress.clear()
		if err == nil {
			err = op.print(result, args, o.json)
		}
		if err == nil && op.verify != nil {
			err = op.verify(result)
		}
		return err
	}
	return cmd
}

// configureClient checks the address and reads the token, once the flags are parsed.
func (o *operator) configureClient() error {
	if err := checkAddr("--admin-addr", o.Addr); err != nil {
		return err
	}
	if strings.HasPrefix(o.Addr, ":") { // as the proxy may have been given it
		o.Addr = "127.0.0.1" + o.Addr
	}
	o.Token = adminToken()
	return nil
}

func (op operation[Result]) print(result Result, args []string, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetEscapeHTML(false)
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	op.show(table, result, args)
	table.Flush()
	for line := range strings.Lines(text.String()) {
		if _, err := fmt.Println(strings.TrimRight(line, " \n")); err != nil { // empty last cells leave padding
			return err
		}
	}
	return nil
}

// parseKey returns the key that an argument stands for, which with --quoted may hold any bytes.
func (o *operator) parseKey(arg string) (string, error) {
	if !o.quoted {
		return arg, nil
	}
	if strings.HasSuffix(arg, `"...`) {
		return "", errors.New("--quoted: this key was shortened for display: give all of it")
	}
	key, err := strconv.Unquote(arg)
	if err != nil || arg[0] != '"' {
		return "", errors.New(`--quoted: want the key in double quotes, kept from the shell by single ones: '"a\x00b"'`)
	}
	return key, nil
}

// commandLine returns a command line aimed at the same proxy and pool as this one.
func (o *operator) commandLine(command string) string {
	if o.Addr != admin.DefaultAddr {
		command += " --admin-addr " + shellWord(o.Addr)
	}
	if o.Pool != "" {
		command += " --pool " + shellWord(o.Pool)
	}
	return "ideaproxy " + command
}

var plainWord = regexp.MustCompile(`^[\w.:/-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
