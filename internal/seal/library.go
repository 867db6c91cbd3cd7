package seal

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// A record that only a grouped pool has is version 2, so that releases which know no overrides keep off its nodes.
const (
	plainVersion = 1
	version      = 2
)

// ErrNewer is a seal that this release cannot read.
var ErrNewer = errors.New("its seal is of a later release")

// Each part is a library of its own, so that what is read at every dial,
// and what is written at every barrier, stays small in a pool of any size.
const (
	ownerPart    = "owner"
	barrierPart  = "barrier"
	topologyPart = "topology"
)

// record is the JSON in the comment on a library's second line. One field beside the version is set.
type record struct {
	Version  int             `json:"version"`
	Owner    *Owner          `json:"owner,omitempty"`
	Barrier  *Barrier        `json:"barrier,omitempty"`
	Topology store.Topology  `json:"topology,omitempty"`
	Holdings *holdingsRecord `json:"holdings,omitempty"`
}

func libraryName(db int, part string) string { return node.SealPrefix + strconv.Itoa(db) + "_" + part }

// OwnerLibrary names the library that an operator deletes to free a database of its seal.
func OwnerLibrary(db int) string { return libraryName(db, ownerPart) }

func write(c *node.Conn, part string, r record) error { return c.LoadLibrary(code(c, part, r)) }

// code returns the library that holds a record.
func code(c *node.Conn, part string, r record) string {
	r.Version = plainVersion
	if r.Holdings != nil || r.Owner != nil && r.Owner.Cut != nil || r.Barrier != nil && r.Barrier.Holdings != nil {
		r.Version = version
	}
	text, _ := json.Marshal(r) // strings and integers cannot fail, and a line end is escaped
	// Redis refuses a library that has no function.
	return fmt.Sprintf("#!lua name=%[1]s\n-- %[2]s\nredis.register_function('%[1]s', function() end)\n", libraryName(c.DB(), part), text)
}

// read returns the records of the libraries that match a glob, without those that are damaged.
func read(c *node.Conn, pattern string) (records []record, err error) {
	libraries, err := c.Libraries(pattern)
	if err != nil {
		return nil, fmt.Errorf("reading its seal: %w", err)
	}
	for _, library := range libraries {
		_, text, _ := strings.Cut(library.Code, "\n-- ")
		text, _, _ = strings.Cut(text, "\n")
		var r record
		err := json.Unmarshal([]byte(text), &r)
		if r.Version > version {
			return nil, fmt.Errorf("%w: version %d, and this one reads up to version %d; upgrade", ErrNewer, r.Version, version)
		}
		if err == nil {
			records = append(records, r)
		}
	}
	return records, nil
}

// Read returns the seal of the connection's database.
func Read(c *node.Conn) (s Seal, err error) {
	records, err := read(c, libraryName(c.DB(), "["+ownerPart[:1]+barrierPart[:1]+"]*"))
	for _, r := range records {
		s.Owner = cmp.Or(r.Owner, s.Owner)
		s.Barrier = cmp.Or(r.Barrier, s.Barrier)
	}
	return s, err
}

// ReadTopology returns the topology that was stored with the owner, or nil.
func ReadTopology(c *node.Conn) (store.Topology, error) {
	records, err := read(c, libraryName(c.DB(), topologyPart))
	if len(records) == 0 {
		return nil, err
	}
	return records[0].Topology, nil
}

// Owners returns the owners of all of a server's databases.
func Owners(c *node.Conn) (owners []*Owner, err error) {
	records, err := read(c, node.SealPrefix+"*_"+ownerPart)
	for _, r := range records {
		if r.Owner != nil {
			owners = append(owners, r.Owner)
		}
	}
	return owners, err
}

// Write seals a node. The owner comes last, so that a seal which looks current is whole.
func Write(c *node.Conn, o Owner, topology store.Topology) error {
	if err := write(c, topologyPart, record{Topology: topology}); err != nil {
		return err
	}
	o.Revision = Revision(topology)
	return write(c, ownerPart, record{Owner: &o})
}

// Advance records a barrier. A full node takes no library, but keys must still be able to move
// off it. So its old barrier is deleted instead: a missing one says nothing, and an old one would mislead.
func Advance(c *node.Conn, b Barrier) error {
	err := write(c, barrierPart, record{Barrier: &b})
	if node.HasCode(err, "OOM") {
		return remove(c, barrierPart)
	}
	return err
}

// RemoveOwner deletes that part, so that the node vouches for no directory.
func RemoveOwner(c *node.Conn) error { return remove(c, ownerPart) }

// RemoveTopology deletes that part. An owner without a topology tells a rebuild that the node has missed a change.
func RemoveTopology(c *node.Conn) error { return remove(c, topologyPart) }

// Disowned is the generation in the seal of a node that a ring has used.
const Disowned = "ring"

// Disown records that a proxy without a directory has used the node, so that the pool rebuilds when it returns.
func Disown(c *node.Conn, o Owner) error {
	if o.Generation == Disowned {
		return nil
	}
	o.Generation = Disowned
	return write(c, ownerPart, record{Owner: &o})
}

func remove(c *node.Conn, part string) error {
	found, err := c.Libraries(libraryName(c.DB(), part))
	if len(found) == 0 {
		return err
	}
	return c.DeleteLibrary(found[0].Name)
}
