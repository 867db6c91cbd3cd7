package mover

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/node"
)

// How many keys are held in memory at once.
const (
	copyChunk     = 250
	cautiousChunk = 32 // if their sizes are unknown
)

// maxServerPairs bounds what a mover remembers of which servers read each other's dumps.
const maxServerPairs = 10_000

// copier asks, once for each pair of servers, whether the destination reads the source's format.
func (t *tenure) copier(src, dst *node.Conn, chunk int) (keycopy.Copier, error) {
	pair := [2]string{src.RunID, dst.RunID}
	dumps, known := t.dumps[pair]
	if !known {
		var err error
		if dumps, err = keycopy.Readable(src, dst); err != nil {
			return keycopy.Copier{}, err
		}
		if len(t.dumps) >= maxServerPairs {
			clear(t.dumps)
		}
		t.dumps[pair] = dumps
	}
	return keycopy.Copier{Src: src, Dst: dst, Dumps: dumps, Chunk: chunk, OnRead: func() { t.reached(Dumped) }}, nil
}

// copyKeys copies keys over any that the destination has, and returns those that existed once its replicas have them.
func (t *tenure) copyKeys(src, dst *node.Conn, keys []string, chunk int) ([]string, error) {
	copier, err := t.copier(src, dst, chunk)
	if err != nil {
		return nil, err
	}
	copier.Replace = true
	copied, _, err := copier.Copy(keys)
	if err != nil {
		return nil, err
	}
	return copied, replicate(dst)
}

// replicate waits until a node's replicas have what was written on c, so that a failover keeps it.
func replicate(c *node.Conn) error {
	info, err := c.Do("INFO", "replication")
	if err != nil {
		return err
	}
	replicas := strings.Count(string(info.Text), ",state=online,")
	if replicas == 0 {
		return nil
	}
	acked, err := c.Do("WAIT", strconv.Itoa(replicas), "2000")
	if err == nil && acked.Int < int64(replicas) {
		err = fmt.Errorf("only %d of its %d replicas confirmed the copies within 2s", acked.Int, replicas)
	}
	return err
}

// weigh fills in the parcels' sizes, as the node estimates them.
func weigh(c *node.Conn, parcels []parcel) error {
	count := 0
	for _, p := range parcels {
		for _, key := range p.keys {
			c.Send("MEMORY", "USAGE", key)
		}
		count += len(p.keys)
	}
	sizes, err := c.ReceiveN(count)
	if err != nil {
		return err
	}
	for i := range parcels {
		p := &parcels[i]
		for _, size := range sizes[:len(p.keys)] {
			p.bytes, p.largest = p.bytes+size.Int, max(p.largest, size.Int)
		}
		sizes = sizes[len(p.keys):]
	}
	return nil
}

// exist reports which of the keys a node has.
func exist(c *node.Conn, keys []string) ([]bool, error) {
	for _, key := range keys {
		c.Send("EXISTS", key)
	}
	replies, err := c.ReceiveN(len(keys))
	found := make([]bool, len(replies))
	for i, r := range replies {
		found[i] = r.Int > 0
	}
	return found, err
}

// existing returns those of the keys that a node has.
func existing(c *node.Conn, keys []string) (found []string, err error) {
	has, err := exist(c, keys)
	for i := range has {
		if has[i] {
			found = append(found, keys[i])
		}
	}
	return found, err
}
