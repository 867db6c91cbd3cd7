package store

import (
	"context"
	"strconv"
	"strings"
)

var movedScript = script("moved")

// EpochBits is the width of an epoch, which fits beside a node's cursor in a SCAN cursor.
const EpochBits = 20

// Epoch returns the current epoch, to pass to [Store.Moved] later. For the next hour the directory records which keys move.
func (s *Store) Epoch(ctx context.Context) (uint64, error) {
	_, now, err := s.moved(ctx, "")
	return now, err
}

// Moved returns the keys that changed node since an epoch, which a scan of one
// node after another may have missed, and the epoch now. After an hour, or
// some 250,000 keys or 16,000 moves, it returns [ErrForgotten].
func (s *Store) Moved(ctx context.Context, since uint64) (keys []string, now uint64, err error) {
	return s.moved(ctx, strconv.FormatUint(since, 10))
}

func (s *Store) moved(ctx context.Context, since string) (keys []string, now uint64, err error) {
	r, err := s.run(ctx, movedScript, since, strconv.Itoa(1<<EpochBits)).StringSlice()
	if err != nil {
		return nil, 0, err
	}
	for _, record := range r[1:] {
		for record != "" {
			length, rest, _ := strings.Cut(record, ":")
			n := min(number(length), uint64(len(rest)))
			keys = append(keys, rest[:n])
			record = rest[n:]
		}
	}
	return keys, number(r[0]), nil
}

func joinKeys(keys []string) string {
	var text []byte
	for _, key := range keys {
		text = append(append(strconv.AppendInt(text, int64(len(key)), 10), ':'), key...)
	}
	return string(text)
}
