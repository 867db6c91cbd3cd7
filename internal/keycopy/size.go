package keycopy

import (
	"cmp"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// PieceBytes is the size above which a key is copied and compared in pieces. It is also the
// lowest proto-max-bulk-len that a server can have.
const PieceBytes = 1 << 20

const (
	minSampleBytes = 16  // the least memory that one sample of MEMORY USAGE stands for
	quickSamples   = 128 // for a first look at every key
)

// Sizes returns the memory that each key takes, or 0 if it is gone. A size of up to
// PieceBytes counts every element, so a few huge ones cannot hide among small ones.
// A larger size is an estimate.
func Sizes(c *node.Conn, keys []string) ([]int64, error) {
	sizes, err := sample(c, keys, quickSamples)
	if err != nil {
		return nil, err
	}
	var doubtful []int // into keys
	var bytes int64
	for i, size := range sizes {
		if size > quickSamples*minSampleBytes && size <= PieceBytes {
			doubtful = append(doubtful, i)
			bytes += size
		}
		// A few at a time, since the server serves nobody else during a pipeline.
		if bytes < 4*PieceBytes && i < len(sizes)-1 {
			continue
		}
		if err := recount(c, keys, sizes, doubtful); err != nil {
			return nil, err
		}
		doubtful, bytes = nil, 0
	}
	return sizes, nil
}

// recount takes so many samples that a key which has more elements is over PieceBytes anyway.
func recount(c *node.Conn, keys []string, sizes []int64, which []int) error {
	names := make([]string, len(which))
	for i, at := range which {
		names[i] = keys[at]
	}
	counted, err := sample(c, names, PieceBytes/minSampleBytes)
	for i, size := range counted {
		sizes[which[i]] = size
	}
	return err
}

func sample(c *node.Conn, keys []string, samples int) ([]int64, error) {
	count := strconv.Itoa(samples)
	for _, key := range keys {
		c.Send("MEMORY", "USAGE", key, "SAMPLES", count)
	}
	replies, err := c.ReceiveN(len(keys))
	sizes := make([]int64, len(replies))
	for i, reply := range replies {
		sizes[i] = reply.Int
	}
	return sizes, err
}

// splitBySize parts the keys that are copied whole from those that go in pieces.
func (c Copier) splitBySize(keys []string) (small, large []string, err error) {
	sizes, err := Sizes(c.Src, keys)
	if err != nil {
		return nil, nil, err
	}
	for i, key := range keys {
		if sizes[i] > cmp.Or(c.PieceBytes, PieceBytes) {
			large = append(large, key)
		} else {
			small = append(small, key)
		}
	}
	return small, large, nil
}
