package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

func (o *operator) locateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "locate KEY",
		Short: "Show which node a key is placed on",
		Long: `Show which node the directory, or the ring, gives a key. The key itself is not
read: the entry of a deleted key stays until the next sweep, and a grouped pool
or a ring has a node for every name. It also says if an override places the key.`,
		Example: `  ideaproxy locate user:42
  ideaproxy locate --quoted '"two words\x00"'`,
	}
	return o.bindKeyCommand(cmd, "", func(ctx context.Context, key string, _ []string) (pool.Location, error) { return o.Locate(ctx, key) })
}

func (o *operator) moveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "move KEY NODE",
		Short: "Move a key to a node, and keep it there",
		Long: `Move KEY to NODE while clients carry on, with every key that shares its hash
tag or pin prefix. Use it on the hot and big keys that status lists.
A rebalance then leaves the key where it is, unless given --pinned.

In a grouped pool the key gets an override. With --home in place of NODE it goes
back to the node of its group, and loses the override.`,
		Example: `  ideaproxy move user:42 n1
  ideaproxy move user:42 --home
  ideaproxy move --quoted '"two words\x00"' n1`,
	}
	home := cmd.Flags().Bool("home", false, "in place of NODE: the node of the key's group, in a grouped pool")
	var consent mover.Consent
	consentFlags(cmd, &consent)
	o.bindKeyCommand(cmd, "", func(ctx context.Context, key string, args []string) (pool.Location, error) {
		if *home {
			return o.SendHome(ctx, key, consent)
		}
		return o.Move(ctx, key, args[1], consent)
	})
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if !*home {
			return argsMatchUse(cmd, args)
		}
		if len(args) != 1 {
			return errors.New("wrong number of arguments: want `ideaproxy move KEY --home`")
		}
		return nil
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if *home {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return o.completeNode(1)(cmd, args, typed)
	}
	return cmd
}

func (o *operator) resolveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resolve KEY NODE",
		Short: "Keep one node's copy of a key, and delete the others",
		Long: `Keep the value that NODE has for KEY, or else has set aside, and delete every
other copy. Use it on the keys that check lists.`,
		Example: `  ideaproxy resolve user:42 n1
  ideaproxy resolve --quoted '"two words\x00"' n1`,
		ValidArgsFunction: o.completeNode(1),
	}
	return o.bindKeyCommand(cmd, "Kept the value from", func(ctx context.Context, key string, args []string) (pool.Location, error) {
		return o.Resolve(ctx, key, args[1])
	})
}

// bindKeyCommand is bind for a command whose first argument is a key, and whose result is where that key is.
// A preface, if any, is printed first, followed by the command's NODE argument.
func (o *operator) bindKeyCommand(cmd *cobra.Command, preface string, call func(ctx context.Context, key string, args []string) (pool.Location, error)) *cobra.Command {
	cmd.Flags().BoolVar(&o.quoted, "quoted", false, `KEY is in Go's quotes, as these commands print unusual keys: '"a\x00b"'`)
	return operation[pool.Location]{
		call: func(ctx context.Context, args []string) (pool.Location, error) {
			key, err := o.parseKey(args[0])
			if err != nil {
				return pool.Location{}, err
			}
			return call(ctx, key, args)
		},
		show: func(w io.Writer, at pool.Location, args []string) {
			if preface != "" {
				fmt.Fprintf(w, "%s %s.\n", preface, args[1])
			}
			o.showLocation(w, at)
		},
	}.bind(cmd, o)
}

func (o *operator) showLocation(w io.Writer, at pool.Location) {
	switch at.State {
	case "absent":
		fmt.Fprintf(w, "%s is on no node.\n", at.Key)
	case "moving":
		fmt.Fprintf(w, "%s is being moved; its entry names %s (%s).\n", at.Key, at.Node, at.Addr)
	case "conflict":
		fmt.Fprintf(w, "%s is not served: it, or a key placed with it, has different values on different nodes.\nList them with: %s\n",
			at.Key, o.commandLine("check"))
	default:
		fmt.Fprintf(w, "%s is on %s (%s).\n", at.Key, at.Node, at.Addr)
		if at.Home != "" {
			fmt.Fprintf(w, "An override places it. Its group is on %s.\n", at.Home)
		}
	}
}
