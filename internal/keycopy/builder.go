package keycopy

import (
	"strconv"
	"time"
)

// A large collection is written by many commands, each of which ends at one of these limits.
const (
	maxCommandItems = 1000
	maxCommandBytes = 1 << 20 // exceeded by at most one item
)

// builder collects the commands that replace one key with a value.
type builder struct {
	key      string
	now      time.Time // what TTLs count from
	commands [][]string
	refusal  string // why plain commands cannot make the value, if so
}

func build(v value) *builder {
	b := &builder{key: v.key, now: time.Now()}
	b.add("UNLINK", v.key)
	v.contents.build(b)
	if v.ttl.expires() {
		b.add("PEXPIRE", v.key, strconv.FormatInt(v.ttl.left(b.now), 10))
	}
	return b
}

func (b *builder) refuse(reason string) { b.refusal = reason }

func (b *builder) add(args ...string) { b.commands = append(b.commands, args) }

// addAll spreads args over as many commands as the limits need. An item is width arguments long.
func (b *builder) addAll(command string, args []string, width int) {
	for len(args) > 0 {
		end, size := 0, 0
		for end < len(args) && end < maxCommandItems*width && size < maxCommandBytes {
			for _, arg := range args[end : end+width] {
				size += len(arg)
			}
			end += width
		}
		b.add(append([]string{command, b.key}, args[:end]...)...)
		args = args[end:]
	}
}
