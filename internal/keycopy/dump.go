package keycopy

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// dumped is a key's value in its server's own format.
type dumped struct {
	key     string
	payload string
	ttl     ttl
}

// copyDumps copies with DUMP and RESTORE, and returns the keys whose dumps Dst
// could not read. Dst restores one chunk while Src dumps the next.
func (c Copier) copyDumps(keys []string, out *outcome) (unreadable []string, err error) {
	var restoring []dumped
	for part := range slices.Chunk(keys, c.Chunk) {
		values, dumpErr := dump(c.Src, part)
		if dumpErr == nil {
			c.OnRead()
		}
		// Even if Src failed, Dst's replies are read, so that its connection stays usable.
		refused, restoreErr := c.awaitRestores(restoring, out)
		if err := cmp.Or(dumpErr, restoreErr); err != nil {
			return nil, err
		}
		unreadable = append(unreadable, refused...)
		if err := c.sendRestores(values); err != nil {
			return nil, err
		}
		restoring = values
	}
	refused, err := c.awaitRestores(restoring, out)
	return append(unreadable, refused...), err
}

// dump reads keys, leaving out those that are gone.
func dump(c *node.Conn, keys []string) ([]dumped, error) {
	for _, key := range keys {
		c.Send("DUMP", key)
		c.Send("PTTL", key)
	}
	replies, err := c.ReceiveN(2 * len(keys))
	if err != nil {
		return nil, fmt.Errorf("dumping keys: %w", err)
	}
	now := time.Now()
	values := make([]dumped, 0, len(keys))
	for i, key := range keys {
		payload := replies[2*i]
		life := newTTL(replies[2*i+1].Int, now)
		if !payload.Null() && !life.gone() {
			values = append(values, dumped{key, string(payload.Text), life})
		}
	}
	return values, nil
}

func (c Copier) sendRestores(values []dumped) error {
	now := time.Now()
	for _, d := range values {
		left := strconv.FormatInt(d.ttl.left(now), 10)
		if c.Replace {
			c.Dst.Send("RESTORE", d.key, left, d.payload, "REPLACE")
		} else {
			c.Dst.Send("RESTORE", d.key, left, d.payload)
		}
	}
	if err := c.Dst.Flush(); err != nil {
		return fmt.Errorf("restoring keys: %w", err)
	}
	return nil
}

func (c Copier) awaitRestores(values []dumped, out *outcome) (unreadable []string, failure error) {
	for _, d := range values {
		_, err := c.Dst.Receive()
		switch {
		case err == nil:
			out.copied = append(out.copied, d.key)
		case node.HasCode(err, "BUSYKEY"):
			out.taken = append(out.taken, d.key)
		case isBadVersion(err), isBadFormat(err):
			unreadable = append(unreadable, d.key)
		case !node.IsReply(err):
			return nil, fmt.Errorf("restoring keys: %w", err)
		case failure == nil:
			failure = fmt.Errorf("restoring key %s: %w", quote(d.key), err)
		}
	}
	return unreadable, failure
}

// isBadVersion reports RESTORE's refusal of all that some server dumps.
func isBadVersion(err error) bool {
	return node.IsReply(err) && strings.Contains(err.Error(), "payload version")
}

// isBadFormat reports RESTORE's refusal of one value.
func isBadFormat(err error) bool {
	return node.IsReply(err) && strings.Contains(err.Error(), "Bad data format")
}

const (
	sampleKeys     = "32"     // asked of SCAN in the search for a small key
	maxSampleBytes = 64 << 10 // of that key, as MEMORY USAGE counts
)

// These are scripts because only a script can ask to write on a full server.
const (
	dumpScratchKey = `#!lua flags=allow-oom
redis.set_repl(redis.REPL_NONE)
redis.call('SET', KEYS[1], '', 'PX', 1000)
local payload = redis.pcall('DUMP', KEYS[1])
redis.call('UNLINK', KEYS[1])
return payload`

	// The expiry time is long past, so the payload is checked and no key appears.
	restoreExpired = `#!lua flags=allow-oom
return redis.pcall('RESTORE', KEYS[1], 1, ARGV[1], 'ABSTTL')`
)

// Readable reports whether dst can RESTORE what src DUMPs, by trying it. Either may be full.
//
// It changes no key. Only if it finds no small key on src does it make one there
// and delete it in the same script, which subscribers to keyspace events can see.
func Readable(src, dst *node.Conn) (bool, error) {
	payload, err := sampleDump(src)
	if err != nil {
		return false, fmt.Errorf("taking a sample of the DUMP format of %s: %w", src.Server, err)
	}
	_, err = dst.Do("EVAL", restoreExpired, "1", node.UnusedKey(), payload)
	switch {
	case isBadVersion(err):
		return false, nil
	case err == nil, isBadFormat(err): // the latter is about the sample's type alone
		return true, nil
	}
	return false, fmt.Errorf("trying RESTORE on %s: %w", dst.Server, err)
}

// sampleDump dumps a small key of the server's, or else one made for the purpose.
func sampleDump(c *node.Conn) (string, error) {
	page, err := c.Do("SCAN", "0", "COUNT", sampleKeys)
	if err != nil {
		return "", err
	}
	if len(page.Elems) != 2 {
		return "", errMalformed
	}
	keys := texts(page.Elems[1].Elems)
	for _, key := range keys {
		c.Send("MEMORY", "USAGE", key)
	}
	sizes, err := c.ReceiveN(len(keys))
	if err != nil && !node.HasCode(err, "NOPERM") { // SCAN also lists keys that the user may not read
		return "", err
	}
	if i := slices.IndexFunc(sizes, func(size resp.Value) bool { return size.Int > 0 && size.Int <= maxSampleBytes }); i >= 0 {
		if payload, err := c.Do("DUMP", keys[i]); err != nil || !payload.Null() {
			return string(payload.Text), err
		}
	}
	payload, err := c.Do("EVAL", dumpScratchKey, "1", node.UnusedKey())
	return string(payload.Text), err
}
