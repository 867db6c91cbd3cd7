package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

const (
	maxSocketPath = len(syscall.RawSockaddrUnix{}.Path) - 1
	memcachedPort = 11211 // twemproxy leaves it out of a default name
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}$`)

// ParseServer reads "HOST:PORT:WEIGHT", "/socket/path:WEIGHT" or "sentinel/MASTER:WEIGHT",
// then an optional name. A server without a name gets the one twemproxy would give it.
func ParseServer(line string) (Server, error) {
	where, name := cutLastWord(line)
	where, weight := cutLast(where, ":")
	s, err := parseServerAddr(where)
	if err != nil {
		return Server{}, fmt.Errorf("%w: write HOST:PORT:WEIGHT, /socket/path:WEIGHT or sentinel/MASTER:WEIGHT, then an optional name, as in `10.0.0.1:6379:1 n1`", err)
	}
	var ok bool
	if s.Weight, ok = number(weight, 1, maxWeight); !ok {
		return Server{}, fmt.Errorf("bad weight: end the address with a colon and a number from 1 to %d, followed at most by a name without spaces", maxWeight)
	}
	if name != "" {
		s.Name = name
	}
	if !isWord(s.Name) {
		return Server{}, fmt.Errorf("bad name: give the server one of at most %d bytes, printable and without spaces", maxNameLen)
	}
	return s, nil
}

// parseServerAddr returns a server with its address and its default name.
func parseServerAddr(text string) (Server, error) {
	if strings.HasPrefix(text, "/") {
		return Server{Name: text + ":", Addr: text}, checkSocketPath(text)
	}
	if name, ok := node.MasterName(text); ok {
		return Server{Name: name, Addr: text}, checkMasterName(name)
	}
	if !strings.Contains(text, ":") {
		return Server{}, errors.New("the port or the weight is missing")
	}
	host, port, err := parseHostPort(text, 1)
	s := Server{Name: host, Addr: net.JoinHostPort(host, strconv.Itoa(port))}
	if port != memcachedPort {
		s.Name += text[strings.LastIndex(text, ":"):]
	}
	return s, err
}

func parseListen(text string) (Listen, error) {
	text = strings.TrimSpace(text)
	if !strings.HasPrefix(text, "/") {
		host, port, err := parseHostPort(text, 0)
		if err != nil {
			return Listen{}, fmt.Errorf("%w: write HOST:PORT, as in 127.0.0.1:22121 or 0.0.0.0:22121, or /socket/path", err)
		}
		return Listen{Network: "tcp", Address: net.JoinHostPort(host, strconv.Itoa(port))}, nil
	}
	socket, modeText := cutLastWord(text)
	mode, err := strconv.ParseUint("0"+modeText, 8, 9)
	if err != nil {
		return Listen{}, errors.New("bad mode: after the path and a space, write an octal number up to 0777")
	}
	return Listen{Network: "unix", Address: socket, Mode: fs.FileMode(mode)}, checkSocketPath(socket)
}

// parseHostPort takes an IPv6 host bare, as twemproxy does, or in brackets.
func parseHostPort(text string, leastPort int) (host string, port int, err error) {
	host, portText := cutLast(text, ":")
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	if _, err := netip.ParseAddr(host); err != nil && !hostName.MatchString(host) {
		return "", 0, errors.New("the host is neither a name nor an IP address")
	}
	port, ok := number(portText, leastPort, 65535)
	if !ok {
		return "", 0, fmt.Errorf("the port is not a number from %d to 65535", leastPort)
	}
	return host, port, nil
}

func checkSocketPath(socket string) error {
	if len(socket) > maxSocketPath || strings.Contains(socket, ":") || !isName(socket) {
		return fmt.Errorf("want a socket path of at most %d bytes, printable and without a colon", maxSocketPath)
	}
	return nil
}

// canonical gives the same text for spellings of one address that can be told
// without asking DNS.
func canonical(addr string) string {
	if strings.HasPrefix(addr, "/") {
		return path.Clean(addr)
	}
	host, port, _ := net.SplitHostPort(strings.ToLower(addr))
	if ip, err := netip.ParseAddr(host); err == nil {
		host = ip.Unmap().String()
	} else if host == "localhost" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

func isName(s string) bool {
	return s != "" && len(s) <= maxNameLen && utf8.ValidString(s) &&
		!strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

func isWord(s string) bool { return isName(s) && !strings.Contains(s, " ") }

// cutLast splits s at its last sep. Without one, all of s comes first.
func cutLast(s, sep string) (before, after string) {
	if i := strings.LastIndex(s, sep); i >= 0 {
		return s[:i], s[i+len(sep):]
	}
	return s, ""
}

// cutLastWord is cutLast for a run of white space.
func cutLastWord(s string) (before, word string) {
	s = strings.TrimSpace(s)
	if i := strings.LastIndexFunc(s, unicode.IsSpace); i >= 0 {
		return strings.TrimSpace(s[:i]), strings.TrimSpace(s[i:])
	}
	return s, ""
}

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
		text, err := scalar(followAlias(item))
		if err != nil {
			return errorAt(item.Line, "%v", err)
		}
		host, port, err := parseHostPort(strings.TrimSpace(text), 1)
		if err != nil {
			return errorAt(item.Line, "%v: write HOST:PORT, as in 10.0.0.1:26379", err)
		}
		addr := net.JoinHostPort(host, strconv.Itoa(port))
		if i := slices.IndexFunc(d.Sentinels, func(other string) bool { return canonical(other) == canonical(addr) }); i >= 0 {
			return errorAt(item.Line, "%s is already on line %d: list it once", addr, list.Content[i].Line)
		}
		d.Sentinels = append(d.Sentinels, addr)
	}
	return nil
}

func (d *draft) checkSentinels() error {
	for i, s := range d.Servers {
		if _, ok := node.MasterName(s.Addr); ok && d.Sentinels == nil {
			return errorAt(d.serverLines[i], "servers: %s is a master's name: add `sentinels:` and below it a line ` - HOST:PORT` for each Sentinel", s.Addr)
		}
	}
	return nil
}

// canonicalNode is canonical for a node's address. A master's name is qualified by one of the pool's
// Sentinels, since other Sentinels may have another master of the same name.
func (d *draft) canonicalNode(addr string) string {
	if _, ok := node.MasterName(addr); ok {
		return addr + " " + canonical(slices.Min(d.Sentinels))
	}
	return canonical(addr)
}
