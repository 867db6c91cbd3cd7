package keycopy

import (
	"errors"
	"iter"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// errIndivisible is a value that only a DUMP can carry. It comes before any piece.
var errIndivisible = errors.New("the value cannot be read in pieces")

// pageScript reads elements from a cursor on, and returns the next cursor, or "0" at the end,
// and the elements. It runs on the server because only there can a page be cut by its bytes
// before it is sent: a plain COUNT is no bound on elements of unequal sizes.
const pageScript = `#!lua flags=no-writes
local key, kind, cursor, budget = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3])
local out, count = {}, 0
local function take(text)
  count = count + 1
  out[count] = text
  budget = budget - #text - 64
end
if kind == 'hash' or kind == 'set' then
  repeat
    local page = redis.call(kind == 'hash' and 'HSCAN' or 'SSCAN', key, cursor, 'COUNT', 16)
    cursor = page[1]
    for _, text in ipairs(page[2]) do take(text) end
  until cursor == '0' or budget <= 0
  return {cursor, out}
end
local rank = tonumber(cursor)
local width = kind == 'zset' and 2 or 1
-- A list is searched from its end for every range, so its ranges grow while its elements are small.
local step = 16
while budget > 0 do
  local before = budget
  local page = kind == 'zset' and redis.call('ZRANGE', key, rank, rank + step - 1, 'WITHSCORES')
    or redis.call('LRANGE', key, rank, rank + step - 1)
  if #page == 0 then return {'0', out} end
  for i = 1, #page, width do
    take(page[i])
    if kind == 'zset' then
      take(page[i + 1])
      budget = budget + #page[i + 1] -- versions spell a score differently, and equal values must give equal pieces
    end
    rank = rank + 1
    if budget <= 0 then break end
  end
  if kind == 'list' then step = math.max(1, math.min(512, math.ceil(step * budget / (before - budget)))) end
end
return {string.format('%d', rank), out}`

// pieceReader reads one key a piece at a time. A piece exceeds its size by at most a few elements.
//
// If the key expires meanwhile the pieces may just end, so the caller must look for it afterwards.
type pieceReader struct {
	conn  *node.Conn
	key   string
	kind  string // as TYPE names it
	bytes int64  // of a piece
}

// visitor is given each piece in turn.
type visitor func(piece contents) error

// each visits pieces which, built in order under one name, make the value.
// Equal values give equal pieces, unless they are hashes or sets.
func (r pieceReader) each(visit visitor) error {
	switch r.kind {
	case "string":
		return r.eachSubstring(visit)
	case "hash", "set", "list", "zset":
		return r.eachPage(visit)
	case "stream":
		return r.eachOfStream(visit)
	}
	return errIndivisible
}

var errStopped = errors.New("no more pieces are wanted")

// all is each as an iterator. An error is its last element.
func (r pieceReader) all() iter.Seq2[contents, error] {
	return func(yield func(contents, error) bool) {
		err := r.each(func(piece contents) error {
			if !yield(piece, nil) {
				return errStopped
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			yield(nil, err)
		}
	}
}

func (r pieceReader) eachPage(visit visitor) error {
	for cursor := "0"; ; {
		reply, err := r.runScript(pageScript, r.kind, cursor)
		if err != nil {
			return err
		}
		if page := reply[1]; len(page.Elems) > 0 {
			piece, err := r.parsePage(page)
			if err != nil {
				return err
			}
			if err := visit(piece); err != nil {
				return err
			}
		}
		cursor = string(reply[0].Text)
		if cursor == "0" {
			return nil
		}
	}
}

// runScript gives a script the size of a piece as its last argument, and expects a pair.
func (r pieceReader) runScript(script string, args ...string) ([]resp.Value, error) {
	command := append([]string{"EVAL", script, "1", r.key}, args...)
	reply, err := r.conn.Do(append(command, strconv.FormatInt(r.bytes, 10))...)
	if err == nil && len(reply.Elems) != 2 {
		err = errMalformed
	}
	return reply.Elems, err
}

func (r pieceReader) parsePage(page resp.Value) (contents, error) {
	piece, err := typeNamed(r.kind).parse(page)
	if err != nil || r.kind != "hash" {
		return piece, err
	}
	supported, err := hasFieldTTLs(r.conn)
	if err != nil || !supported {
		return piece, err
	}
	return piece, readFieldTTLs(r.conn, []value{{key: r.key, contents: piece}})
}

// substring is a piece of a string.
type substring struct {
	text           string
	offset, length int64 // length is the whole string's
}

func (r pieceReader) eachSubstring(visit visitor) error {
	length, err := r.conn.Do("STRLEN", r.key)
	if err != nil {
		return err
	}
	for offset := int64(0); offset == 0 || offset < length.Int; offset += r.bytes {
		part, err := r.conn.Do("GETRANGE", r.key, strconv.FormatInt(offset, 10), strconv.FormatInt(offset+r.bytes-1, 10))
		if err != nil {
			return err
		}
		if err := visit(substring{string(part.Text), offset, length.Int}); err != nil {
			return err
		}
	}
	return nil
}

func (s substring) build(b *builder) {
	switch {
	case s.length == 0:
		b.add("SET", b.key, "")
	case s.offset == 0: // one allocation, where growing would copy the string again and again
		b.add("SETRANGE", b.key, strconv.FormatInt(s.length-1, 10), "\x00")
	}
	b.add("SETRANGE", b.key, strconv.FormatInt(s.offset, 10), s.text)
}

func (s substring) equal(other contents) bool {
	o, ok := other.(substring)
	return ok && s == o
}
