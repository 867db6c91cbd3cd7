package groupindex

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"os"
	"slices"

	"github.com/ideaproxy/ideaproxy/store"
)

// maxHeld is the bytes of key names that are kept in memory. Raising it makes for fewer and longer reads of the file.
const maxHeld = 32 << 20

// lists holds a list of key names for each unit. What does not fit in memory goes to a
// temporary file, so that one scan of a node is enough however many keys it has.
type lists struct {
	byUnit map[store.Unit]*list
	limit  int // of held
	held   int

	file *os.File // it has no name, so it goes with the process
	size int64
	err  error // why the file takes no more; names then stay in memory
}

type list struct {
	count   int
	spilled []extent
	tail    []byte // each name after its length
}

type extent struct{ offset, length int64 }

func newLists() *lists { return &lists{byUnit: map[store.Unit]*list{}, limit: maxHeld} }

// open gives a unit a list, if it has none.
func (s *lists) open(u store.Unit) *list {
	if s.byUnit[u] == nil {
		s.byUnit[u] = &list{}
	}
	return s.byUnit[u]
}

func (s *lists) add(u store.Unit, key string) {
	l := s.open(u)
	l.count++
	l.tail = append(binary.AppendUvarint(l.tail, uint64(len(key))), key...)
	s.held += 1 + len(key)
	if s.held > s.limit && s.err == nil {
		s.err = s.spill()
	}
}

func (s *lists) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "ideaproxy-keys-"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // or it is left for whatever cleans that directory
	}
	var order []*list
	w := bufio.NewWriterSize(s.file, 1<<20)
	for _, l := range s.byUnit {
		if len(l.tail) > 0 {
			order = append(order, l)
			_, _ = w.Write(l.tail) // Flush has the error
		}
	}
	if err := w.Flush(); err != nil {
		return err
	}
	for _, l := range order {
		l.spilled = append(l.spilled, extent{s.size, int64(len(l.tail))})
		s.size += int64(len(l.tail))
		l.tail = nil
	}
	s.held = 0
	return nil
}

// keys returns a unit's names, each once.
func (s *lists) keys(u store.Unit) ([]string, error) {
	l := s.byUnit[u]
	if l == nil {
		return nil, nil
	}
	var packed []byte
	for _, e := range l.spilled {
		start := len(packed)
		packed = append(packed, make([]byte, e.length)...)
		if _, err := s.file.ReadAt(packed[start:], e.offset); err != nil {
			return nil, fmt.Errorf("reading key names back from a temporary file: %w", err)
		}
	}
	packed = append(packed, l.tail...)
	keys := make([]string, 0, l.count)
	for len(packed) > 0 {
		length, size := binary.Uvarint(packed)
		keys = append(keys, string(packed[size:][:length]))
		packed = packed[size+int(length):]
	}
	slices.Sort(keys)
	return slices.Compact(keys), nil
}

func (s *lists) close() {
	if s.file != nil {
		s.file.Close()
	}
}
