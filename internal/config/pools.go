package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// parser holds the listeners and databases that the pools read so far use, and the lines that name them.
type parser struct {
	read      func(path string) ([]byte, error) // a file that the config names
	listeners map[string]int
	databases map[database]firstUse
	warnings  []lineError
}

type database struct {
	addr string
	db   int
}

// firstUse is the first server line that names a database.
type firstUse struct {
	line int
	pool *draft
}

// draft is a pool being read.
type draft struct {
	Pool
	*parser
	key         string         // being read
	lines       map[string]int // of each key given
	serverLines []int

	sharedSecret, clientSecret, nodeSecret, sentinelSecret, directorySecret secret
}

func (d *draft) warn(line int, format string, args ...any) {
	d.warnings = append(d.warnings, lineError{line, fmt.Sprintf("pool %q: %s", d.Name, fmt.Sprintf(format, args...))})
}

func parse(data []byte, read func(path string) ([]byte, error)) (pools []Pool, warnings []lineError, err error) {
	fields, err := poolFields(data)
	if err != nil {
		return nil, nil, err
	}
	p := parser{read: read, listeners: make(map[string]int), databases: make(map[database]firstUse)}
	pools = make([]Pool, len(fields))
	for i, f := range fields {
		if pools[i], err = p.pool(f); err != nil {
			return nil, nil, wrapAt(f.line, fmt.Sprintf("pool %q", f.key), err)
		}
	}
	return pools, p.warnings, nil
}

func poolFields(data []byte) ([]field, error) {
	fields, err := parseYAML(data)
	switch {
	case err != nil:
		return nil, err
	case len(fields) == 0:
		return nil, errors.New("no pools: write a pool's name and a colon, with its keys indented below")
	case len(fields) > maxPools:
		return nil, errorAt(fields[maxPools].line, "more than %d pools: split them over several proxies", maxPools)
	}
	for _, f := range fields {
		if err := checkPoolName(f); err != nil {
			return nil, err
		}
	}
	return fields, nil
}

func checkPoolName(f field) error {
	switch {
	case f.value.Kind != yaml.MappingNode && settings[f.key] != nil:
		return errorAt(f.line, "%s is outside any pool: indent it under a pool's name", f.key)
	case f.value.Kind != yaml.MappingNode:
		return errorAt(f.line, "%s is not a pool: below a pool's name, indent its `key: value` lines with plain spaces", showKey(f.key))
	case !isName(f.key):
		return errorAt(f.line, "rename this pool: want 1 to %d bytes of printable text", maxNameLen)
	}
	return nil
}

func (p *parser) pool(f field) (Pool, error) {
	d := &draft{parser: p, lines: make(map[string]int), Pool: Pool{
		Name:               f.key,
		Distribution:       "ketama",
		Hash:               "fnv1a_64",
		ServerFailureLimit: 2,
		ServerRetryTimeout: 30 * time.Second,
		UnitBits:           64,
		CacheKeys:          10_000_000,
		SweepInterval:      time.Minute,
	}}
	fields, err := fieldsOf(f.value)
	if err != nil {
		return Pool{}, err
	}
	var ofIdea []field // they wait until the distribution is known
	for _, f := range fields {
		if slices.Contains(ideaKeys, f.key) {
			ofIdea = append(ofIdea, f)
		} else if err := d.set(f); err != nil {
			return Pool{}, err
		}
	}
	for _, r := range required {
		if d.lines[r.key] == 0 {
			return Pool{}, fmt.Errorf("%s is missing: %s", r.key, r.hint)
		}
	}
	if err := d.setPlacement(ofIdea); err != nil {
		return Pool{}, err
	}
	if err := cmp.Or(d.setLogins(), d.checkSentinels()); err != nil {
		return Pool{}, err
	}
	d.warnOfPitfalls()
	return d.Pool, p.reserveAddresses(d)
}

func (d *draft) set(f field) error {
	set := settings[f.key]
	if set == nil {
		return errorAt(f.line, "unknown key %s: %s", showKey(f.key), suggest(f))
	}
	d.key = f.key
	d.lines[f.key] = f.line
	if err := set(d, f.value); err != nil {
		return wrapAt(f.line, f.key, err)
	}
	return nil
}

// reserveAddresses records the pool's listener and databases, and fails if one is already in use.
func (p *parser) reserveAddresses(d *draft) error {
	if anyPort := d.Listen.Network == "tcp" && strings.HasSuffix(d.Listen.Address, ":0"); !anyPort {
		addr := canonical(d.Listen.Address)
		if line := p.listeners[addr]; line > 0 {
			return errorAt(d.lines["listen"], "listen: %s is already used on line %d: give each pool its own", d.Listen.Address, line)
		}
		p.listeners[addr] = d.lines["listen"]
	}
	for i, s := range d.Servers {
		db := database{d.canonicalNode(s.Addr), d.RedisDB}
		switch first, taken := p.databases[db]; {
		case !taken:
			p.databases[db] = firstUse{d.serverLines[i], d}
		case d.Distribution != "" && first.pool.Distribution != "": // rings never scan, so they can share
		case first.pool == d:
			return errorAt(d.serverLines[i], "servers: %s is already on line %d, and with `distribution: idea` a server is one node: list it once", s.Addr, first.line)
		default:
			return errorAt(d.serverLines[i], "servers: another pool uses database %d of %s on line %d, "+
				"and `distribution: idea` takes every key there for its own: give one a different redis_db", db.db, s.Addr, first.line)
		}
	}
	return nil
}
