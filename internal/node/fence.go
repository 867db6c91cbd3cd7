package node

import (
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"
)

// Role says what a connection is for, and so who may fence it.
type Role string

// The roles.
const (
	Data    Role = "data"    // carries clients' commands
	Mover   Role = "mover"   // changes keys under the lease
	Control Role = "control" // changes no key, and is never fenced
)

// Name is what a connection shows in CLIENT LIST. Proxies of different
// releases fence each other by it, so its format is fixed.
type Name struct {
	Role       Role
	Generation string
	Owner      string // a proxy, or a mover's token
}

// GroupingSuffix ends the name of every proxy that knows grouped pools. Releases that only keep seals look for the ".2".
const GroupingSuffix = ".3.2"

// KnowsGroups reports whether a proxy's connection is that of a release which can follow a table of groups.
func (n Name) KnowsGroups() bool { return strings.HasSuffix(n.Owner, GroupingSuffix) }

// Format returns a name as the dialer's connections show it.
func (d Dialer) Format(n Name) string {
	return fmt.Sprintf("ideaproxy/%s/%d/%s/%s/%s", url.QueryEscape(d.Pool), d.DB, n.Role, n.Generation, n.Owner)
}

// DB is the database that the connection uses.
func (c *Conn) DB() int { return c.dialer.DB }

// Peer is another connection to the same server, made by a proxy of any pool.
type Peer struct {
	ID   int64
	Pool string
	DB   int
	Name
}

// Peers lists the server's other connections from proxies.
func (c *Conn) Peers() (peers []Peer, err error) {
	list, err := c.Do("CLIENT", "LIST")
	if err != nil {
		return nil, explainForbidden("CLIENT LIST", "+client|list", err)
	}
	for line := range strings.Lines(string(list.Text)) {
		_, name, _ := strings.Cut(line, " name=ideaproxy/")
		name, _, _ = strings.Cut(name, " ")
		parts := strings.Split(name, "/")
		if len(parts) != 5 {
			continue
		}
		p := Peer{Name: Name{Role(parts[2]), parts[3], parts[4]}}
		p.Pool, _ = url.QueryUnescape(parts[0])
		p.DB, _ = strconv.Atoi(parts[1])
		if _, err := fmt.Sscanf(line, "id=%d", &p.ID); err != nil {
			return nil, fmt.Errorf("CLIENT LIST: %w", err)
		}
		if p.ID != c.ID {
			peers = append(peers, p)
		}
	}
	return peers, nil
}

// Find returns the ids of the pool's other connections whose names match.
func (c *Conn) Find(match func(Name) bool) (ids []int64, err error) {
	peers, err := c.Peers()
	for _, p := range peers {
		if p.Pool == c.dialer.Pool && p.DB == c.dialer.DB && match(p.Name) {
			ids = append(ids, p.ID)
		}
	}
	return ids, err
}

// Kill closes connections at the node. Once it returns nil, nothing sent on
// them can run any more.
func (c *Conn) Kill(ids ...int64) error {
	for _, id := range ids {
		c.Send("CLIENT", "KILL", "ID", strconv.FormatInt(id, 10))
	}
	_, err := c.ReceiveN(len(ids))
	return explainForbidden("CLIENT KILL", "+client|kill", err)
}

// ErrForbidden is a node that does not allow a command that fencing needs.
var ErrForbidden = errors.New("it forbids")

// CanFence tries CLIENT LIST and CLIENT KILL on an id that no client has, so that a refusal shows before a fence is needed.
func (c *Conn) CanFence() error {
	_, err := c.Do("CLIENT", "LIST", "ID", strconv.FormatInt(math.MaxInt64, 10))
	if err := explainForbidden("CLIENT LIST", "+client|list", err); errors.Is(err, ErrForbidden) {
		return err
	}
	return c.Kill(math.MaxInt64)
}

// explainForbidden adds what to do about it to an error that says a command is forbidden or renamed.
func explainForbidden(command, rights string, err error) error {
	reply, _ := errors.AsType[Error](err)
	if HasCode(err, "NOPERM") {
		return fmt.Errorf("%w %s, which fencing needs; give the proxy's user %s with ACL SETUSER (%w)", ErrForbidden, command, rights, err)
	} else if words, _, _ := strings.Cut(string(reply), ", with args"); strings.HasPrefix(words, "ERR unknown ") {
		return fmt.Errorf("%w %s, which fencing needs; remove the rename-command from its config (%w)", ErrForbidden, command, Error(words))
	}
	return err
}

// Fence kills the pool's other connections whose names match.
func (c *Conn) Fence(match func(Name) bool) error {
	ids, err := c.Find(match)
	if err != nil {
		return err
	}
	return c.Kill(ids...)
}

// Bystanders counts the ordinary clients of this database that follow no directory.
func (c *Conn) Bystanders() (n int, err error) {
	list, err := c.Do("CLIENT", "LIST", "TYPE", "normal")
	for line := range strings.Lines(string(list.Text)) {
		ours := strings.Contains(line, " name=ideaproxy/") && !strings.Contains(line, "/"+string(Data)+"//")
		if !ours && strings.Contains(line, fmt.Sprintf(" db=%d ", c.dialer.DB)) {
			n++
		}
	}
	return n, err
}
