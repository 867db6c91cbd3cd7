// Package keycopy owns the copying and comparing of keys between two servers, which may be
// of different versions. It changes no key of the source, and knows nothing of units or the directory.
//
// The quick way is DUMP and RESTORE, but a server refuses the dumps of a newer
// format. Then each value is read whole and recreated with plain commands. That
// keeps everything but a key's idle time and access count, and the times at
// which a stream's consumers were last seen.
//
// A key over [PieceBytes] is recreated a piece at a time under [StagingKey], and then
// renamed, so that neither server pauses for long and the copier holds one piece.
//
// The caller sees to it that no client writes the keys meanwhile. They may expire.
package keycopy

import (
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

const defaultChunk = 250

// Copier copies keys from one server to another. It never changes the source.
type Copier struct {
	Src, Dst *node.Conn
	Dumps    bool   // Dst can restore what Src dumps, as Readable tells
	Chunk    int    // keys held in memory at once; 250 if not positive
	Replace  bool   // overwrite the keys that Dst has
	OnRead   func() // if set, is called after each chunk is read and before it is written

	PieceBytes int64        // replaces the constant, if it is lower and not 0
	NoPieces   error        // if set, is returned for a large key: another copier is using Dst's StagingKey
	OnPiece    func() error // if set, is called after each piece of a large key is written
}

// outcome lists what became of the keys so far.
type outcome struct {
	copied, taken []string
}

// Copy copies keys with their TTLs, each atomically, and returns those that it
// wrote. Keys that are gone are left out. Without Replace, keys that Dst has
// already are left alone and returned in taken.
//
// After an error any of the keys may have been copied. A value that Dst cannot
// hold gives an *UnsupportedError. Copy does not wait for Dst's replicas.
func (c Copier) Copy(keys []string) (copied, taken []string, err error) {
	if c.Chunk <= 0 {
		c.Chunk = defaultChunk
	}
	if c.OnRead == nil {
		c.OnRead = func() {}
	}
	out := outcome{copied: make([]string, 0, len(keys))}
	left, large, err := c.splitBySize(keys)
	if err != nil {
		return nil, nil, fmt.Errorf("measuring keys: %w", err)
	}
	indivisible, err := c.copyLarge(large, &out)
	if err != nil {
		return nil, nil, err
	}
	left = append(left, indivisible...)
	if c.Dumps {
		if left, err = c.copyDumps(left, &out); err != nil {
			return nil, nil, err
		}
	}
	if err := c.recreate(left, &out); err != nil {
		return nil, nil, err
	}
	return out.copied, out.taken, nil
}

// UnsupportedError is a key that cannot be copied without losing part of it.
// It is unchanged on both servers.
type UnsupportedError struct {
	Key      string
	Reason   string
	From, To string // the servers' versions
}

func (e *UnsupportedError) Error() string {
	return fmt.Sprintf("key %s cannot move from %s to %s: %s", quote(e.Key), e.From, e.To, e.Reason)
}

const maxQuoted = 200 // bytes of a key that a message shows

func quote(key string) string {
	if len(key) > maxQuoted {
		return fmt.Sprintf("%q...", key[:maxQuoted])
	}
	return fmt.Sprintf("%q", key)
}

// Verdict says how the copies of a key on two servers compare.
type Verdict string

// The verdicts. There is none after an error.
const (
	Same       Verdict = "same"
	Different  Verdict = "different"
	OnlyFirst  Verdict = "only on the first"
	OnlySecond Verdict = "only on the second"
	Neither    Verdict = "on neither"
)

// Equal compares a key's values on two servers, whatever their versions and
// encodings. A value of up to [PieceBytes] is read by one command, and a larger one in pieces.
//
// TTLs and a stream's delivery times are not compared, since a copy's differ a
// little. A key that expires meanwhile is on one server or neither. A hash field
// that only one side has is overlooked if it has at most a second to live.
func Equal(a, b *node.Conn, key string) (Verdict, error) {
	largeA, largeB, err := askBoth(a, b, func(c *node.Conn) (bool, error) {
		sizes, err := Sizes(c, []string{key})
		return err == nil && sizes[0] > PieceBytes, err
	})
	if err != nil {
		return "", fmt.Errorf("measuring the copies: %w", err)
	}
	if largeA || largeB {
		if verdict, err := equalInPieces(a, b, key, PieceBytes); !errors.Is(err, errIndivisible) {
			return verdict, err
		}
	}
	return equalWhole(a, b, key)
}

func equalWhole(a, b *node.Conn, key string) (Verdict, error) {
	first, err := read(a, []string{key})
	if err != nil {
		return "", fmt.Errorf("reading the first copy: %w", err)
	}
	second, err := read(b, []string{key})
	if err != nil {
		return "", fmt.Errorf("reading the second copy: %w", err)
	}
	switch {
	case len(first) == 0 && len(second) == 0:
		return Neither, nil
	case len(second) == 0:
		return OnlyFirst, nil
	case len(first) == 0:
		return OnlySecond, nil
	case first[0].contents.equal(second[0].contents):
		return Same, nil
	}
	return Different, nil
}
