package balance

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"unicode"

	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// sizeDistributions turn a uniform number in [0, 1) into a key's size. Each has mean 1.
var sizeDistributions = map[string]func(u float64) float64{
	"unit":    func(float64) float64 { return 1 },
	"uniform": func(u float64) float64 { return 2 * u },
	// Pareto with shape 1.5, whose variance is infinite.
	"heavy": func(u float64) float64 { return math.Pow(1-u, -1/1.5) / 3 },
}

// work is the keys of a run. They are computed from their numbers, so that
// 100 million need no memory, unless they come from a trace.
type work struct {
	keys     int
	key      func(i int) string
	size     func(i int) float64
	meanSize float64
}

func syntheticWork(keys int, law string, seed uint64) work {
	prefix, size := fmt.Sprintf("key:%d:", seed), sizeDistributions[law]
	return work{
		keys:     keys,
		key:      func(i int) string { return prefix + strconv.Itoa(i) },
		size:     func(i int) float64 { return size(uniform(seed, 0, i)) },
		meanSize: 1,
	}
}

// uniform is the i-th number, in [0, 1), of one of a seed's streams.
func uniform(seed uint64, stream, i int) float64 {
	const odd = 0x9e3779b97f4a7c15 // spreads neighbouring numbers apart
	return float64(rand.NewPCG((seed<<8+uint64(stream))*odd, uint64(i)*odd).Uint64()>>11) / (1 << 53)
}

// makeNodes names n nodes. Mixed ones have the weights 1, 2 and 4 in turn.
func makeNodes(n int, mixed bool, seed uint64) []node {
	nodes := make([]node, n)
	for i := range nodes {
		nodes[i] = node{name: fmt.Sprintf("node-%d.pool-%d", i, seed), weight: 1}
		if mixed {
			nodes[i].weight <<= i % 3
		}
	}
	return nodes
}

const maxTraceSize = 1e15

// readTrace reads a key a line, with a size after it on every line or on none.
// A repeated key is placed once, with its first size.
func readTrace(r io.Reader) (work, error) {
	var (
		keys    []string
		sizes   []float64
		total   float64
		columns int
		seen    = map[string]bool{}
	)
	lines := bufio.NewScanner(transform.NewReader(r, textunicode.BOMOverride(transform.Nop)))
	line := 1
	for ; lines.Scan(); line++ {
		fields := splitLine(lines.Text())
		if len(fields) == 0 {
			continue
		}
		if columns == 0 {
			columns = len(fields)
		}
		size, err := parseFields(fields, columns)
		if err != nil {
			return work{}, fmt.Errorf("line %d: %w", line, err)
		}
		if key := fields[0]; !seen[key] {
			if len(keys) == maxKeys {
				return work{}, fmt.Errorf("line %d: more than %d keys", line, maxKeys)
			}
			seen[key] = true
			keys = append(keys, key)
			sizes = append(sizes, size)
			total += size
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return work{}, fmt.Errorf("line %d: longer than 64 KiB", line)
	} else if err != nil {
		return work{}, err
	}
	if total == 0 {
		return work{}, errors.New("no keys, or none with a size above 0")
	}
	return work{
		keys:     len(keys),
		key:      func(i int) string { return keys[i] },
		size:     func(i int) float64 { return sizes[i] },
		meanSize: total / float64(len(keys)),
	}, nil
}

// splitLine splits at tabs if there are any, so that a key can hold the other separators.
func splitLine(line string) (fields []string) {
	separators := " ,;"
	if strings.Contains(line, "\t") {
		separators = "\t"
	}
	for field := range strings.FieldsFuncSeq(line, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		if bare := strings.Trim(strings.TrimSpace(field), `"`); bare != "" {
			fields = append(fields, bare)
		}
	}
	return fields
}

func parseFields(fields []string, columns int) (size float64, err error) {
	switch {
	case strings.ContainsFunc(strings.Join(fields, ""), unicode.IsControl):
		return 0, errors.New("a control character; save the file as UTF-8 with LF or CRLF line ends")
	case len(fields) > 2:
		return 0, fmt.Errorf("%d fields, want KEY or KEY SIZE; end a key that has spaces or commas with a tab", len(fields))
	case len(fields) != columns:
		return 0, fmt.Errorf("%d fields after lines of %d; give every key a size, or none", len(fields), columns)
	case columns == 1:
		return 1, nil
	}
	n, err := strconv.ParseUint(fields[1], 10, 64)
	if err != nil || n > maxTraceSize {
		return 0, fmt.Errorf("size %q is not a whole number from 0 to 1e15; a trace has no header", fields[1])
	}
	return float64(n), nil
}
