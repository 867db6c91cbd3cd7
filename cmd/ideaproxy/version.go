package main

import (
	"cmp"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/twem/stats"
)

// stamp is the version that make gives the linker.
var stamp string

// answerVersion has -V name the stamp, or else the version in the build info.
func answerVersion(root *cobra.Command) {
	serve := root.RunE
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if asked, _ := cmd.Flags().GetBool("version"); !asked {
			return serve(cmd, args)
		}
		fmt.Fprintf(os.Stderr, "This is ideaproxy %s, compatible with nutcracker-%s\n", cmp.Or(stamp, version()), stats.Version)
		return nil
	}
}
