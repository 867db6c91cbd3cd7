package keycopy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// StagingKey is the reserved name under which a large key is built, so that part of a value never has the real
// name. A server takes one such copy at a time. The key expires if its writer dies.
const StagingKey = "ideaproxy:{}:staging"

// stagingTTL is in milliseconds, and starts again with every piece.
const stagingTTL = "60000"

var errStagingLost = errors.New("the destination evicted or expired the unfinished copy")

// publishScript gives the finished copy its name and TTL. It returns 1, or 0 if the
// name is taken, or -1 if the copy is gone. RENAME alone would block to free an old value.
const publishScript = `#!lua flags=allow-oom
local staging, key, ttl, replace = KEYS[1], KEYS[2], ARGV[1], ARGV[2]
if redis.call('EXISTS', staging) == 0 then return -1 end
if replace == 'false' and redis.call('EXISTS', key) == 1 then return 0 end
redis.call('UNLINK', key)
redis.call('RENAME', staging, key)
if ttl == '0' then redis.call('PERSIST', key) else redis.call('PEXPIRE', key, ttl) end
return 1`

// DiscardStaging removes any unfinished copy, without the pause that its expiry would cause.
func DiscardStaging(c *node.Conn) error {
	_, err := c.Do("UNLINK", StagingKey)
	return err
}

// copyLarge copies keys in pieces, and returns those that cannot be divided.
func (c Copier) copyLarge(keys []string, out *outcome) (indivisible []string, err error) {
	if len(keys) > 0 && c.NoPieces != nil {
		return nil, c.NoPieces
	}
	for _, key := range keys {
		err := c.copyInPieces(key, out)
		if errors.Is(err, errIndivisible) {
			indivisible = append(indivisible, key)
			continue
		}
		if err := cmp.Or(err, DiscardStaging(c.Dst)); err != nil {
			return nil, fmt.Errorf("copying key %s in pieces: %w", quote(key), err)
		}
	}
	return indivisible, nil
}

func (c Copier) copyInPieces(key string, out *outcome) error {
	if !c.Replace { // this only saves work: the script that publishes decides
		_, taken, err := findAbsent(c.Dst, []value{{key: key}})
		if err != nil || len(taken) > 0 {
			out.taken = append(out.taken, taken...)
			return err
		}
	}
	kind, err := c.Src.Do("TYPE", key)
	if err != nil {
		return err
	}
	if err := DiscardStaging(c.Dst); err != nil {
		return err
	}
	s := &staging{Copier: c, key: key}
	failure := pieceReader{c.Src, key, string(kind.Text), cmp.Or(c.PieceBytes, PieceBytes)}.each(s.add)
	// Nobody writes the key, so if it is there now it was there for every piece. If it is gone, no failure matters.
	pttl, err := c.Src.Do("PTTL", key)
	life := newTTL(pttl.Int, time.Now())
	if err != nil {
		return cmp.Or(failure, err)
	}
	if life.gone() {
		return nil
	}
	if failure != nil {
		return failure
	}
	return s.publish(life, out)
}

// staging is one key's copy while it is being built.
type staging struct {
	Copier
	key     string
	started bool // StagingKey must exist
	asList  bool // it is a string that is too long for SETRANGE there, and is kept as a list of its pieces
}

func (s *staging) add(piece contents) error {
	s.OnRead()
	b, err := s.commandsFor(piece)
	if err != nil || len(b.commands) == 0 {
		return err
	}
	if err := s.write(b.commands); err != nil {
		return err
	}
	s.started = true
	if s.OnPiece == nil {
		return nil
	}
	return s.OnPiece()
}

func (s *staging) commandsFor(piece contents) (b *builder, err error) {
	if h, ok := piece.(hash); ok && h.hasTTLs() {
		if _, err := s.plan([]value{{key: s.key, contents: piece}}); err != nil { // for its refusal
			return nil, err
		}
	}
	if part, ok := piece.(substring); ok {
		if part.offset == 0 {
			if s.asList, err = overBulkLimit(s.Dst, part.length); err != nil {
				return nil, err
			}
		}
		if s.asList {
			piece = list{part.text}
		}
	}
	b = &builder{key: StagingKey, now: time.Now()}
	piece.build(b)
	for i, command := range b.commands {
		if b.commands[i], err = fitBulkLimit(s.Dst, command); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// write runs a piece's commands in one transaction, which also shows whether the earlier pieces are still there.
func (s *staging) write(commands [][]string) error {
	renew := [][]string{{"PEXPIRE", StagingKey, stagingTTL}}
	commands = slices.Concat(renew, commands, renew)
	s.Dst.Send("MULTI")
	for _, command := range commands {
		s.Dst.Send(command...)
	}
	s.Dst.Send("EXEC")
	replies, err := s.Dst.ReceiveN(len(commands) + 2)
	if err != nil {
		return err
	}
	results := replies[len(replies)-1].Elems
	if len(results) > 0 && s.started && results[0].Int == 0 {
		return errStagingLost
	}
	_, err = findBroken([]*builder{{key: s.key, commands: commands}}, results)
	return err
}

func (s *staging) publish(life ttl, out *outcome) error {
	if s.asList {
		if err := s.write([][]string{{"EVAL", joinListScript, "1", StagingKey}}); err != nil {
			return err
		}
	}
	left := strconv.FormatInt(life.left(time.Now()), 10)
	reply, err := s.Dst.Do("EVAL", publishScript, "2", StagingKey, s.key, left, strconv.FormatBool(s.Replace))
	switch {
	case err != nil:
		return err
	case reply.Int < 0:
		return errStagingLost
	case reply.Int == 0:
		out.taken = append(out.taken, s.key)
	default:
		out.copied = append(out.copied, s.key)
	}
	return nil
}
