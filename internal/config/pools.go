package config

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// parser holds what the pools read so far have taken, and on which line.
type parser struct {
	listeners map[string]int
	databases map[database]int
}

type database struct {
	addr string
	db   int
}

// draft is a pool being read.
type draft struct {
	Pool
	lines       map[string]int // of each key given
	serverLines []int
}

func parse(data []byte) ([]Pool, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	root, err := parseYAML(text)
	if err != nil {
		return nil, err
	}
	var fields []field
	if root != nil {
		if fields, err = fieldsOf(root); err != nil {
			return nil, err
		}
	}
	switch {
	case len(fields) == 0:
		return nil, errors.New("no pools: write a pool's name and a colon, with its keys indented below")
	case len(fields) > maxPools:
		return nil, problemAt(fields[maxPools].line, "more than %d pools: split them over several proxies", maxPools)
	}
	for _, f := range fields {
		if err := checkPoolName(f); err != nil {
			return nil, err
		}
	}

	p := parser{listeners: make(map[string]int), databases: make(map[database]int)}
	pools := make([]Pool, len(fields))
	for i, f := range fields {
		if pools[i], err = p.pool(f); err != nil {
			return nil, within(f.line, fmt.Sprintf("pool %q", f.key), err)
		}
	}
	return pools, nil
}

func checkPoolName(f field) error {
	switch {
	case f.value.Kind != yaml.MappingNode && settings[f.key] != nil:
		return problemAt(f.line, "%s is outside any pool: indent it under a pool's name", f.key)
	case f.value.Kind != yaml.MappingNode:
		return problemAt(f.line, "%s is not a pool: below a pool's name, indent its `key: value` lines with plain spaces", showKey(f.key))
	case !isName(f.key) || strings.ContainsAny(f.key, "{}"): // the name goes into the directory's hash tag
		return problemAt(f.line, "rename this pool: want 1 to %d bytes of printable text, without braces", maxNameLen)
	}
	return nil
}

func (p *parser) pool(f field) (Pool, error) {
	d := &draft{lines: make(map[string]int), Pool: Pool{
		Name:               f.key,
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
	for _, f := range fields {
		set := settings[f.key]
		if set == nil {
			return Pool{}, problemAt(f.line, "unknown key %s: %s", showKey(f.key), suggest(f))
		}
		if err := set(d, f.value); err != nil {
			return Pool{}, within(f.line, f.key, err)
		}
		d.lines[f.key] = f.line
	}
	for _, r := range required {
		if d.lines[r.key] == 0 {
			return Pool{}, fmt.Errorf("%s is missing: %s", r.key, r.cure)
		}
	}
	return d.Pool, p.take(d)
}

// take records the pool's addresses, unless they are in use.
func (p *parser) take(d *draft) error {
	if anyPort := d.Listen.Network == "tcp" && strings.HasSuffix(d.Listen.Address, ":0"); !anyPort {
		addr := canonical(d.Listen.Address)
		if line := p.listeners[addr]; line > 0 {
			return problemAt(d.lines["listen"], "listen: %s is already used on line %d: give each pool its own", d.Listen.Address, line)
		}
		p.listeners[addr] = d.lines["listen"]
	}
	for i, s := range d.Servers {
		db := database{canonical(s.Addr), d.RedisDB}
		if line := p.databases[db]; line > 0 {
			return problemAt(d.serverLines[i], "servers: another pool uses database %d of %s on line %d, "+
				"and each would take the other's keys for its own: give one a different redis_db", db.db, s.Addr, line)
		}
		p.databases[db] = d.serverLines[i]
	}
	return nil
}
