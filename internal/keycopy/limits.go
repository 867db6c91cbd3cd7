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
	rebuilt       bool // plain commands carry it to a server that has the command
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
	features, err := stuckFeatures(src, dst, dumps)
	if err != nil {
		return "", err
	}
	modules, err := stuckModules(src, dst, dumps)
	if err != nil {
		return "", err
	}
	stuck := slices.Concat(features, modules)
	if len(stuck) == 0 {
		return "", nil
	}
	return fmt.Sprintf("These cannot move from %s to %s: %s.", src.Server, dst.Server, strings.Join(stuck, "; ")), nil
}

func stuckFeatures(src, dst *node.Conn, dumps bool) ([]string, error) {
	var stuck []string
	for _, feature := range newerFeatures {
		atSrc, err := knows(src, feature.command)
		if err != nil {
			return nil, err
		}
		atDst, err := knows(dst, feature.command)
		if err != nil {
			return nil, err
		}
		moves := atDst && (dumps || feature.rebuilt)
		if atSrc && !moves {
			stuck = append(stuck, feature.keys)
		}
	}
	return stuck, nil
}

func stuckModules(src, dst *node.Conn, dumps bool) ([]string, error) {
	atSrc, err := moduleNames(src)
	if err != nil {
		return nil, err
	}
	atDst, err := moduleNames(dst)
	if err != nil {
		return nil, err
	}
	var stuck []string
	for _, name := range atSrc {
		if !dumps || !slices.Contains(atDst, name) {
			stuck = append(stuck, fmt.Sprintf("any types of the module %q", name))
		}
	}
	return stuck, nil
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
