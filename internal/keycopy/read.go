package keycopy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var errMalformed = errors.New("the server's reply has an unexpected shape")

// read returns the values of keys, leaving out those that are gone. It takes
// two round trips, and two more if there are hashes.
func read(c *node.Conn, keys []string) ([]value, error) {
	for _, key := range keys {
		c.Send("TYPE", key)
	}
	names, err := c.ReceiveN(len(keys))
	if err != nil {
		return nil, err
	}
	var present []string
	var types []valueType
	for i, name := range texts(names) {
		if name != "none" {
			present = append(present, keys[i])
			types = append(types, typeNamed(name))
		}
	}
	values, err := readContents(c, present, types)
	if err != nil {
		return nil, err
	}
	return addFieldTTLs(c, values)
}

func readContents(c *node.Conn, keys []string, types []valueType) ([]value, error) {
	for i, key := range keys {
		c.Send(slices.Concat(types[i].before, []string{key}, types[i].after)...)
		c.Send("PTTL", key)
	}
	// Error replies are judged one by one, since a key that has just expired gives one.
	replies, err := c.ReceiveN(2 * len(keys))
	if err != nil && !node.IsReply(err) {
		return nil, err
	}
	now := time.Now()
	values := make([]value, 0, len(keys))
	for i, key := range keys {
		reply, pttl := replies[2*i], replies[2*i+1]
		if pttl.Kind == '-' {
			return nil, fmt.Errorf("key %s: %w", quote(key), node.Error(pttl.Text))
		}
		life := newTTL(pttl.Int, now)
		if life.gone() || isAbsent(reply) {
			continue
		}
		if reply.Kind == '-' {
			return nil, fmt.Errorf("key %s: %w", quote(key), node.Error(reply.Text))
		}
		parsed, err := types[i].parse(reply)
		if err != nil {
			return nil, fmt.Errorf("key %s: %w", quote(key), err)
		}
		values = append(values, value{key, life, parsed})
	}
	return values, nil
}

// isAbsent reports whether a read found no key. Redis keeps no empty collection but a stream, whose XINFO is never empty.
func isAbsent(reply resp.Value) bool {
	isCollection := strings.ContainsRune("*~%", rune(reply.Kind))
	return reply.Null() || isCollection && len(reply.Elems) == 0
}

func addFieldTTLs(c *node.Conn, values []value) ([]value, error) {
	if !anyHash(values, func(hash) bool { return true }) {
		return values, nil
	}
	supported, err := hasFieldTTLs(c)
	if err != nil || !supported {
		return values, err
	}
	if err := readFieldTTLs(c, values); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(values, func(v value) bool { return v.isHash(hash.expired) }), nil
}

func anyHash(values []value, match func(hash) bool) bool {
	return slices.ContainsFunc(values, func(v value) bool { return v.isHash(match) })
}

func (v value) isHash(match func(hash) bool) bool {
	h, ok := v.contents.(hash)
	return ok && match(h)
}

// hasCommand reports whether a server has a command that takes arguments, by sending
// it none. That needs no ACL right, as COMMAND INFO would.
func hasCommand(c *node.Conn, command string) (bool, error) {
	_, err := c.Do(command)
	if err != nil && !node.IsReply(err) {
		return false, err
	}
	return !node.IsUnknown(err), nil
}
