package keycopy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// maxAttempts bounds the tries of a transaction whose watched keys keep changing.
const maxAttempts = 5

// recreate copies with plain commands.
func (c Copier) recreate(keys []string, out *outcome) error {
	write := c.writeAbsent
	if c.Replace {
		write = c.writeAll
	}
	for part := range slices.Chunk(keys, c.Chunk) {
		values, err := read(c.Src, part)
		if err != nil {
			return fmt.Errorf("reading keys: %w", err)
		}
		c.OnRead()
		if err := write(values, out); err != nil {
			return err
		}
	}
	return nil
}

// writeAll gives each key a transaction of its own, so that Dst serves its clients in between.
func (c Copier) writeAll(values []value, out *outcome) error {
	builds, err := c.plan(values)
	if err != nil {
		return err
	}
	if err := transact(c.Dst, slices.Collect(slices.Chunk(builds, 1))); err != nil {
		return err
	}
	for _, v := range values {
		out.copied = append(out.copied, v.key)
	}
	return nil
}

// writeAbsent writes the keys that Dst lacks. They share one transaction, which
// WATCH cancels if one of them appears between the check and the write.
func (c Copier) writeAbsent(values []value, out *outcome) error {
	for range maxAttempts {
		absent, taken, err := watchAbsent(c.Dst, values)
		var builds []*builder
		if err == nil {
			builds, err = c.plan(absent)
		}
		if err != nil {
			_, _ = c.Dst.Do("UNWATCH") // the first error is the one to report
			return err
		}
		err = transact(c.Dst, [][]*builder{builds})
		if errors.Is(err, errChanged) {
			continue
		}
		if err != nil {
			return err
		}
		for _, v := range absent {
			out.copied = append(out.copied, v.key)
		}
		out.taken = append(out.taken, taken...)
		return nil
	}
	return fmt.Errorf("%w, %d times running", errChanged, maxAttempts)
}

// watchAbsent sorts values by whether c has their keys, and watches those that it lacks.
// The others are not watched, since their expiry would cancel the transaction for nothing.
func watchAbsent(c *node.Conn, values []value) (absent []value, taken []string, err error) {
	absent, taken, err = findAbsent(c, values)
	if err != nil || len(absent) == 0 {
		return nil, taken, err
	}
	command := []string{"WATCH"}
	for _, v := range absent {
		command = append(command, v.key)
	}
	if _, err := c.Do(command...); err != nil {
		return nil, nil, fmt.Errorf("watching keys: %w", err)
	}
	absent, appeared, err := findAbsent(c, absent)
	return absent, append(taken, appeared...), err
}

func findAbsent(c *node.Conn, values []value) (absent []value, taken []string, err error) {
	for _, v := range values {
		c.Send("EXISTS", v.key)
	}
	replies, err := c.ReceiveN(len(values))
	if err != nil {
		return nil, nil, fmt.Errorf("looking for keys: %w", err)
	}
	for i, v := range values {
		if replies[i].Int == 0 {
			absent = append(absent, v)
		} else {
			taken = append(taken, v.key)
		}
	}
	return absent, taken, nil
}

// plan turns values into commands, or refuses them all before any is written.
func (c Copier) plan(values []value) (builds []*builder, err error) {
	var fieldTTLs bool
	if anyHash(values, hash.hasTTLs) {
		if fieldTTLs, err = hasFieldTTLs(c.Dst); err != nil {
			return nil, err
		}
	}
	builds = make([]*builder, len(values))
	for i, v := range values {
		b := build(v)
		if !fieldTTLs && v.isHash(hash.hasTTLs) {
			b.refusal = "it is a hash with fields that expire, which the destination does not support"
		}
		if b.refusal != "" {
			return nil, &UnsupportedError{Key: v.key, Reason: b.refusal, From: c.Src.Server, To: c.Dst.Server}
		}
		builds[i] = b
	}
	return builds, nil
}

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
	var failure error // the first
	var broken []string
	for i, group := range groups {
		replies, err := c.ReceiveN(counts[i] + 2)
		if err != nil && !node.IsReply(err) {
			return fmt.Errorf("writing keys: %w", err)
		}
		if err != nil { // refused while queued, so none of it ran
			failure = cmp.Or(failure, fmt.Errorf("writing keys: %w", err))
			continue
		}
		results := replies[len(replies)-1]
		if results.Null() {
			failure = cmp.Or(failure, errChanged)
			continue
		}
		keys, err := findBroken(group, results.Elems)
		failure = cmp.Or(failure, err)
		broken = append(broken, keys...)
	}
	if len(broken) == 0 {
		return failure
	}
	// Redis does not roll back, and part of a value must not pass for the whole.
	_, err := c.Do(append([]string{"UNLINK"}, broken...)...)
	return errors.Join(failure, err)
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
