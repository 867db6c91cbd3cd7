package keycopy

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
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
