package keycopy

import (
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var errDiffer = errors.New("the values differ")

// equalInPieces is Equal for a key that is large on either server.
func equalInPieces(a, b *node.Conn, key string, pieceBytes int64) (Verdict, error) {
	typeOf := func(c *node.Conn) (string, error) {
		kind, err := c.Do("TYPE", key)
		return string(kind.Text), err
	}
	kindA, kindB, err := askBoth(a, b, typeOf)
	if err != nil {
		return "", err
	}
	failure := errDiffer
	if kindA == kindB {
		failure = compare(pieceReader{a, key, kindA, pieceBytes}, pieceReader{b, key, kindB, pieceBytes})
	}
	kindA, kindB, err = askBoth(a, b, typeOf) // either may have expired meanwhile
	switch {
	case err != nil:
		return "", err
	case kindA == "none" && kindB == "none":
		return Neither, nil
	case kindB == "none":
		return OnlyFirst, nil
	case kindA == "none":
		return OnlySecond, nil
	case errors.Is(failure, errDiffer):
		return Different, nil
	case failure != nil:
		return "", failure
	}
	return Same, nil
}

// compare returns errDiffer unless two values of one type are equal.
func compare(a, b pieceReader) error {
	if a.kind != "hash" && a.kind != "set" {
		return compareInOrder(a, b)
	}
	if err := a.each(b.contains); err != nil {
		return err
	}
	return b.each(a.contains)
}

func compareInOrder(a, b pieceReader) error {
	next, stop := iter.Pull2(b.all())
	defer stop()
	err := a.each(func(piece contents) error {
		other, err, _ := next()
		if err == nil && !piece.equal(other) {
			return errDiffer
		}
		return err
	})
	if err != nil {
		return err
	}
	_, err, more := next()
	if err == nil && more {
		return errDiffer
	}
	return err
}

// contains returns errDiffer unless the key has all of a piece of a hash or a set.
func (r pieceReader) contains(piece contents) error {
	if h, ok := piece.(hash); ok {
		return r.containsFields(h)
	}
	members, _ := piece.(set)
	found, err := r.conn.Do(append([]string{"SMISMEMBER", r.key}, members...)...)
	if err == nil && slices.ContainsFunc(found.Elems, func(v resp.Value) bool { return v.Int == 0 }) {
		return errDiffer
	}
	return err
}

// containsFields asks for lengths first, so that it reads no more than the piece has.
func (r pieceReader) containsFields(h hash) error {
	command := []string{"HMGET", r.key}
	for _, f := range h {
		r.conn.Send("HSTRLEN", r.key, f.name)
		command = append(command, f.name)
	}
	lengths, err := r.conn.ReceiveN(len(h))
	if err != nil {
		return err
	}
	for i, f := range h {
		if lengths[i].Int > int64(len(f.value)) {
			return errDiffer
		}
	}
	values, err := r.conn.Do(command...)
	if err != nil {
		return err
	}
	if len(values.Elems) != len(h) {
		return errMalformed
	}
	now := time.Now()
	for i, f := range h {
		other := values.Elems[i]
		if other.Null() && !f.expiring(now) || !other.Null() && string(other.Text) != f.value {
			return errDiffer
		}
	}
	return nil
}
