package script

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var errSealName = errors.New("names of libraries and functions that start with " + node.SealPrefix + " are reserved for the proxy")

func registers(l node.Library, function string) bool {
	return slices.ContainsFunc(l.Functions, func(name string) bool { return strings.EqualFold(name, function) })
}

func contains(libraries []node.Library, l node.Library) bool {
	return slices.ContainsFunc(libraries, func(other node.Library) bool { return other.Code == l.Code })
}

// clientLibraries reads a reply to FUNCTION LIST WITHCODE, and leaves out the seals.
func clientLibraries(list resp.Value) []node.Library {
	return slices.DeleteFunc(node.ParseLibraries(list), node.Library.IsSeal)
}

func librariesOn(c *node.Conn) ([]node.Library, error) {
	list, err := c.Do("FUNCTION", "LIST", "WITHCODE")
	return clientLibraries(list), err
}

// askNextAfter is how long one slow node holds up a read of the libraries, and with it calls on other nodes.
const askNextAfter = 50 * time.Millisecond

// listing is one node's answer to a read of the libraries.
type listing struct {
	libraries []node.Library
	err       error
}

// readLibraries returns the clients' libraries on one node: the first that has the function, if one is named and any has.
func readLibraries(ctx context.Context, p *pool.Pool, function string) ([]node.Library, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	unasked := cleanFirst(p.View())
	if len(unasked) == 0 {
		return nil, errors.Join(errors.New("no node is known yet"), p.Problem())
	}
	answers := make(chan listing, len(unasked))
	var best *listing
	for due := len(unasked); due > 0; {
		var slow <-chan time.Time
		if len(unasked) > 0 {
			go listLibraries(ctx, unasked[0], answers)
			unasked = unasked[1:]
			slow = time.After(askNextAfter)
		}
		select {
		case <-slow:
		case answer := <-answers:
			due--
			has := slices.ContainsFunc(answer.libraries, func(l node.Library) bool { return registers(l, function) })
			if answer.err == nil && (has || function == "") {
				return answer.libraries, nil
			}
			if best == nil || best.err != nil {
				best = &answer
			}
		}
	}
	return best.libraries, best.err
}

// cleanFirst puts last the nodes that have restarted, which may not have been given the pool's libraries yet.
func cleanFirst(v *pool.View) []*pool.Node {
	var clean, others []*pool.Node
	for _, n := range v.Nodes {
		if n.Clean() {
			clean = append(clean, n)
		} else {
			others = append(others, n)
		}
	}
	return append(clean, others...)
}

func listLibraries(ctx context.Context, n *pool.Node, answers chan<- listing) {
	list, err := n.Link.Do(ctx, "FUNCTION", "LIST", "WITHCODE")
	if err != nil {
		err = fmt.Errorf("node %s: %w", n.Name, err)
	}
	answers <- listing{clientLibraries(list), err}
}

// loadLibrary is FUNCTION LOAD, whose last argument is the code. It returns the library's name.
func loadLibrary(ctx context.Context, p *pool.Pool, args []string) (string, error) {
	name, err := libraryName(args[len(args)-1])
	if err != nil {
		return "", err
	}
	if node.IsSealName(name) {
		return "", errSealName
	}
	return name, changeLibraries(ctx, p, func(c *node.Conn, _ []node.Library) error {
		_, err := c.Do(args...)
		return err
	})
}

// deleteLibrary is FUNCTION DELETE.
func deleteLibrary(ctx context.Context, p *pool.Pool, name string) error {
	if node.IsSealName(name) {
		return node.Error("ERR Library not found")
	}
	return runEverywhere(ctx, p, "FUNCTION", "DELETE", name)
}

// flushLibraries is FUNCTION FLUSH. The nodes' own would take the seals too.
func flushLibraries(ctx context.Context, p *pool.Pool) error {
	return changeLibraries(ctx, p, deleteLibraries)
}

// restoreLibraries is FUNCTION RESTORE, with a policy of "append", "replace" or "flush".
func restoreLibraries(ctx context.Context, p *pool.Pool, payload, policy string) error {
	dumped, err := parsePayload([]byte(payload))
	if errors.Is(err, errChecksum) { // servers word this differently, and none takes an empty payload
		if _, refusal := broadcast(ctx, p, "FUNCTION", "RESTORE", ""); node.IsReply(refusal) {
			return refusal
		}
	}
	if err != nil {
		return err
	}
	if slices.ContainsFunc(dumped, func(l dumpedLibrary) bool { return node.IsSealName(l.name) }) {
		return errSealName
	}
	return changeLibraries(ctx, p, func(c *node.Conn, before []node.Library) error {
		if policy == "flush" {
			return restoreInstead(c, before, payload, dumped)
		}
		_, err := c.Do("FUNCTION", "RESTORE", payload, policy)
		return err
	})
}

// restoreInstead restores a payload in place of the old libraries. It deletes none before the node has checked the payload.
func restoreInstead(c *node.Conn, old []node.Library, payload string, dumped []dumpedLibrary) error {
	_, err := c.Do("FUNCTION", "RESTORE", payload, "REPLACE")
	clash := node.IsReply(err) && strings.HasSuffix(err.Error(), "already exists")
	if err != nil && !clash {
		return err
	}
	unwanted := slices.DeleteFunc(slices.Clone(old), func(l node.Library) bool {
		return slices.ContainsFunc(dumped, func(d dumpedLibrary) bool { return d.name == l.Name })
	})
	if err := deleteLibraries(c, unwanted); err != nil || !clash {
		return err
	}
	// A function's name may have been taken by one of the libraries now deleted.
	_, err = c.Do("FUNCTION", "RESTORE", payload, "REPLACE")
	if node.IsReply(err) {
		return errors.Join(revertLibraries(c, old), err)
	}
	return err
}

// changeLibraries runs a change on every node. A function's name is known only once
// its library has run, so a change that brings a reserved one is undone, on the first node.
func changeLibraries(ctx context.Context, p *pool.Pool, change func(c *node.Conn, before []node.Library) error) error {
	reserved, err := pool.Everywhere(ctx, p, func(reserved *bool, c *node.Conn) error {
		if *reserved {
			return nil
		}
		before, err := librariesOn(c)
		if err != nil {
			return err
		}
		if err := change(c, before); err != nil {
			return err
		}
		after, err := librariesOn(c)
		*reserved = slices.ContainsFunc(after, func(l node.Library) bool {
			return slices.ContainsFunc(l.Functions, node.IsSealName) && !contains(before, l)
		})
		if *reserved {
			return revertLibraries(c, before)
		}
		return err
	})
	if err == nil && reserved {
		return errSealName
	}
	return err
}

func deleteLibraries(c *node.Conn, libraries []node.Library) error {
	for _, library := range libraries {
		c.Send("FUNCTION", "DELETE", library.Name)
	}
	_, err := c.ReceiveN(len(libraries))
	return err
}

// revertLibraries makes a node's libraries what they were.
func revertLibraries(c *node.Conn, before []node.Library) error {
	now, err := librariesOn(c)
	if err != nil {
		return err
	}
	added := slices.DeleteFunc(slices.Clone(now), func(l node.Library) bool { return contains(before, l) })
	if err := deleteLibraries(c, added); err != nil {
		return err
	}
	for _, library := range before {
		if !contains(now, library) {
			err = errors.Join(err, c.LoadLibrary(library.Code))
		}
	}
	return err
}
