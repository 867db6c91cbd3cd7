package keycopy

import (
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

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

func sampleDump(c *node.Conn) (string, error) {
	key, found, err := findSmallKey(c)
	if err != nil {
		return "", err
	}
	if found {
		payload, err := c.Do("DUMP", key)
		if err != nil || !payload.Null() {
			return string(payload.Text), err
		}
	}
	payload, err := c.Do("EVAL", dumpScratchKey, "1", node.UnusedKey())
	return string(payload.Text), err
}

func findSmallKey(c *node.Conn) (key string, found bool, err error) {
	page, err := c.Do("SCAN", "0", "COUNT", sampleKeys)
	if err != nil {
		return "", false, err
	}
	if len(page.Elems) != 2 {
		return "", false, errMalformed
	}
	keys := texts(page.Elems[1].Elems)
	for _, key := range keys {
		c.Send("MEMORY", "USAGE", key)
	}
	sizes, err := c.ReceiveN(len(keys))
	if err != nil && !node.HasCode(err, "NOPERM") { // SCAN also lists keys that the user may not read
		return "", false, err
	}
	for i, size := range sizes {
		if size.Int > 0 && size.Int <= maxSampleBytes {
			return keys[i], true, nil
		}
	}
	return "", false, nil
}
