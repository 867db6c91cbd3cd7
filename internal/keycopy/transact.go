package keycopy

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// errChanged is a transaction that WATCH cancelled.
var errChanged = errors.New("keys changed at the destination while they were copied")

// transact runs each group of builds as one transaction, all in one round trip.
func transact(c *node.Conn, groups [][]*builder) error {
	counts := make([]int, len(groups))
	for i, group := range groups {
		c.Send("MULTI")
		for _, b := range group {
			for _, command := range b.commands {
				c.Send(command...)
			}
			counts[i] += len(b.commands)
		}
		c.Send("EXEC")
	}
	var failures []error
	var broken []string
	for i, group := range groups {
		replies, err := c.ReceiveN(counts[i] + 2)
		if err != nil && !node.IsReply(err) {
			return fmt.Errorf("writing keys: %w", err)
		}
		if err != nil { // refused while queued, so none of it ran
			failures = append(failures, fmt.Errorf("writing keys: %w", err))
			continue
		}
		results := replies[len(replies)-1]
		if results.Null() {
			failures = append(failures, errChanged)
			continue
		}
		keys, err := findBroken(group, results.Elems)
		if err != nil {
			failures = append(failures, err)
			broken = append(broken, keys...)
		}
	}
	if len(failures) == 0 {
		return nil
	}
	if len(broken) == 0 {
		return failures[0]
	}
	// Redis does not roll back, and part of a value must not pass for the whole.
	_, err := c.Do(append([]string{"UNLINK"}, broken...)...)
	return errors.Join(failures[0], err)
}

// findBroken returns the keys for which a command failed inside EXEC, and the first such failure.
func findBroken(group []*builder, results []resp.Value) (keys []string, first error) {
	for _, b := range group {
		if len(results) < len(b.commands) {
			return keys, errMalformed
		}
		own := results[:len(b.commands)]
		results = results[len(b.commands):]
		i := slices.IndexFunc(own, func(v resp.Value) bool { return v.Kind == '-' })
		if i < 0 {
			continue
		}
		keys = append(keys, b.key)
		if first == nil {
			first = fmt.Errorf("writing key %s with %s: %w", quote(b.key), b.commands[i][0], node.Error(own[i].Text))
		}
	}
	return keys, first
}
