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

// operation is one such command.
type operation[Result any] struct {
	call func(ctx context.Context, args []string) (Result, error)
	// show writes the result for people. Cells that end in a tab are aligned.
	show func(w io.Writer, result Result, args []string)
	// judge, if set, says why a result is not a success.
	judge func(Result) error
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
	cmd.Args = argsAsInUse
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := o.aim(); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		meter := newMeter(os.Stderr)
		o.Progress = meter.show
		result, err := op.call(ctx, args)
		meter.clear()
		if err == nil {
			err = op.print(result, args, o.json)
		}
		if err == nil && op.judge != nil {
			err = op.judge(result)
		}
		return err
	}
	return cmd
}

// aim readies the client, once the flags are parsed.
func (o *operator) aim() error {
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

// takesKey adds the flag that key obeys.
func (o *operator) takesKey(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.quoted, "quoted", false, `KEY is in Go's quotes, as these commands print unusual keys: '"a\x00b"'`)
}

func (o *operator) key(arg string) (string, error) {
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

// suggest returns a command line aimed at the same proxy and pool as this one.
func (o *operator) suggest(command string) string {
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
