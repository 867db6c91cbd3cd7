package keycopy

import (
	"slices"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// A server refuses an argument that is longer than its proto-max-bulk-len, and will not grow a string past that.
// A script has no such limit, so it can join what was sent in parts. The server pauses while it does.
const (
	joinListScript = `return redis.call('SET', KEYS[1], table.concat(redis.call('LRANGE', KEYS[1], 0, -1)))`

	// Each word of the command is a count, followed by that many parts.
	joinWordsScript = `local words, i = {}, 1
while i <= #ARGV do
  local count = tonumber(ARGV[i])
  words[#words + 1] = table.concat(ARGV, '', i + 1, i + count)
  i = i + count + 1
end
return redis.call(unpack(words))`
)

// overBulkLimit reports whether a length exceeds a server's proto-max-bulk-len. It asks for a bit
// at that offset, which changes nothing, and needs no administrator's rights as CONFIG GET would.
func overBulkLimit(c *node.Conn, length int64) (bool, error) {
	if length <= PieceBytes {
		return false, nil
	}
	_, err := c.Do("GETBIT", node.UnusedKey(), strconv.FormatInt(8*length-1, 10))
	if node.HasCode(err, "ERR") {
		return true, nil
	}
	return false, err
}

// fitBulkLimit returns a command on StagingKey in a form that the server accepts.
func fitBulkLimit(c *node.Conn, command []string) ([]string, error) {
	longest := slices.MaxFunc(command, func(a, b string) int { return len(a) - len(b) })
	over, err := overBulkLimit(c, int64(len(longest)))
	if !over {
		return command, err
	}
	script := []string{"EVAL", joinWordsScript, "1", StagingKey}
	for _, word := range command {
		script = append(script, strconv.Itoa((len(word)+PieceBytes-1)/PieceBytes))
		for at := 0; at < len(word); at += PieceBytes {
			script = append(script, word[at:min(at+PieceBytes, len(word))])
		}
	}
	return script, nil
}
