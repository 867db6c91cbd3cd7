package keycopy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// newerFeatures are what a server may hold that Redis 7.0 cannot, each known by one of its commands.
var newerFeatures = []struct {
	command, keys string
	recreated     bool // plain commands carry it to a server that has the command
}{
	{"HPTTL", "hashes with fields that expire", true},
	{"XCFGSET", "streams with idempotent producers or settings for them", false},
	{"XNACK", "streams with entries released by XNACK", false},
	{"ARGET", "arrays", false},
}

// Limits returns a sentence that says which kinds of key cannot move from src
// to dst, or "" if it knows of none. It goes by the servers, not by their keys.
func Limits(src, dst *node.Conn) (string, error) {
	dumps, err := Readable(src, dst)
	if err != nil {
		return "", err
	}
	var stuck []string
	for _, feature := range newerFeatures {
		atSrc, atDst, err := askBoth(src, dst, func(c *node.Conn) (bool, error) { return hasCommand(c, feature.command) })
		if err != nil {
			return "", err
		}
		if moves := atDst && (dumps || feature.recreated); atSrc && !moves {
			stuck = append(stuck, feature.keys)
		}
	}
	atSrc, atDst, err := askBoth(src, dst, moduleNames)
	for _, name := range atSrc {
		if !dumps || !slices.Contains(atDst, name) {
			stuck = append(stuck, fmt.Sprintf("any types of the module %q", name))
		}
	}
	if err != nil || len(stuck) == 0 {
		return "", err
	}
	return fmt.Sprintf("These cannot move from %s to %s: %s.", src.Server, dst.Server, strings.Join(stuck, "; ")), nil
}

func askBoth[T bool | string | []string](src, dst *node.Conn, ask func(*node.Conn) (T, error)) (atSrc, atDst T, err error) {
	if atSrc, err = ask(src); err == nil {
		atDst, err = ask(dst)
	}
	return atSrc, atDst, err
}

// moduleNames asks INFO, since MODULE LIST needs an administrator's rights.
func moduleNames(c *node.Conn) ([]string, error) {
	info, err := c.Do("INFO", "modules")
	if err != nil {
		return nil, err
	}
	var names []string
	for line := range strings.Lines(string(info.Text)) {
		if rest, ok := strings.CutPrefix(line, "module:name="); ok {
			name, _, _ := strings.Cut(rest, ",")
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, nil
}
