package config

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

const maxSentinels = 16

var masterName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,200}$`)

func checkMasterName(name string) error {
	if !masterName.MatchString(name) {
		return errors.New("want a master name of at most 200 letters, digits, dots, hyphens and underscores")
	}
	return nil
}

func setSentinels(d *draft, list *yaml.Node) error {
	if list.Kind != yaml.SequenceNode || len(list.Content) == 0 || len(list.Content) > maxSentinels {
		return fmt.Errorf("want a list of 1 to %d, with a line ` - HOST:PORT` for each", maxSentinels)
	}
	for _, item := range list.Content {
		text, err := scalar(resolve(item))
		if err != nil {
			return problemAt(item.Line, "%v", err)
		}
		host, port, err := parseHostPort(strings.TrimSpace(text), 1)
		if err != nil {
			return problemAt(item.Line, "%v: write HOST:PORT, as in 10.0.0.1:26379", err)
		}
		addr := net.JoinHostPort(host, strconv.Itoa(port))
		if i := slices.IndexFunc(d.Sentinels, func(other string) bool { return canonical(other) == canonical(addr) }); i >= 0 {
			return problemAt(item.Line, "%s is already on line %d: list it once", addr, list.Content[i].Line)
		}
		d.Sentinels = append(d.Sentinels, addr)
	}
	return nil
}

func (d *draft) checkSentinels() error {
	for i, s := range d.Servers {
		if _, ok := node.MasterName(s.Addr); ok && d.Sentinels == nil {
			return problemAt(d.serverLines[i], "servers: %s is a master's name: add `sentinels:` and below it a line ` - HOST:PORT` for each Sentinel", s.Addr)
		}
	}
	return nil
}

// identify is canonical for a node. Other Sentinels may have another master of the same name.
func (d *draft) identify(addr string) string {
	if _, ok := node.MasterName(addr); ok {
		return addr + " " + canonical(slices.Min(d.Sentinels))
	}
	return canonical(addr)
}
