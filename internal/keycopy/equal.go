package keycopy

import (
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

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
// encodings. Each value is read by one command.
//
// TTLs and a stream's delivery times are not compared, since a copy's differ a
// little. A key that expires meanwhile is on one server or neither. A hash field
// that only one side has is overlooked if it has at most a second to live.
func Equal(a, b *node.Conn, key string) (Verdict, error) {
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
