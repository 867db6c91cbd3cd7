package config

import (
	"cmp"
	"errors"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/twem"
)

// ideaKeys mean something only in a pool with a directory.
var ideaKeys = []string{
	"adopt_from", "directory", "directory_password_env", "directory_password_file", "directory_tls", "unit_bits",
	"max_overrides", "balance", "cache_keys", "sweep_interval", "gather", "gather_max_bytes", "pin_prefixes",
}

// setPlacement takes the fields with ideaKeys, once the distribution is known.
func (d *draft) setPlacement(fields []field) error {
	for _, f := range fields {
		switch {
		case d.Distribution == "":
			if err := d.set(f); err != nil {
				return err
			}
		case f.key == "adopt_from":
			return errorAt(f.line, "adopt_from: needs `distribution: idea`, and this pool's is %s", d.Distribution)
		default:
			d.warn(f.line, "%s: has no effect without `distribution: idea`, and this pool's is %s", f.key, d.Distribution)
		}
	}
	if d.Distribution != "" {
		return nil
	}
	return d.checkIdea()
}

// checkIdea checks the keys of a pool with a directory against each other.
func (d *draft) checkIdea() (err error) {
	const spans = "the ring has spread the keys of one unit over several nodes"
	switch {
	case d.Directory == "":
		return errors.New("directory is missing: name the Redis that remembers where keys are, as `directory: redis://HOST:PORT`")
	case strings.ContainsAny(d.Name, "{}"): // the name goes into the directory's hash tag
		return errors.New("rename this pool: with `distribution: idea` its name cannot hold braces")
	case d.DirectoryTLS != nil && strings.HasPrefix(strings.ToLower(d.Directory), "unix:"):
		return errorAt(d.lines["directory_tls"], "directory_tls: Redis does not speak TLS on a unix socket: remove this key")
	case d.AdoptFrom != "" && d.UnitBits > 20 && d.UnitBits < 64:
		return errorAt(d.lines["unit_bits"], "unit_bits: must be 64, or 16 to 20, with adopt_from, since %s", spans)
	case d.AdoptFrom != "" && len(d.PinPrefixes) > 0:
		return errorAt(d.lines["pin_prefixes"], "pin_prefixes: cannot go with adopt_from, since %s", spans)
	}
	if s := d.directorySecret; s.key != "" {
		if d.Directory, err = withPassword(d.Directory, s.password); err != nil {
			return wrapAt(d.lines[s.key], s.key, err)
		}
	}
	return nil
}

// warnOfPitfalls warns of settings that twemproxy accepts, but that do not do what they seem to.
func (d *draft) warnOfPitfalls() {
	ring := cmp.Or(d.Distribution, d.AdoptFrom)
	if ring != "" && d.RedisAuth != "" && d.RedisDB != 0 {
		d.warn(d.lines["redis_db"], "redis_db: with a password, twemproxy left its keys in database 0, "+
			"and ideaproxy uses database %d: remove redis_db to find them", d.RedisDB)
	}
	if ring != "ketama" || len(d.Servers) == 1 {
		return
	}
	if d.Hash == "crc32" {
		d.warn(d.lines["hash"], "hash: crc32 has only 15 bits, so ketama puts practically every key on one node; "+
			"another hash would lose sight of the keys, but adopt_from and a rebalance spread them")
	}
	servers := make([]twem.Server, len(d.Servers))
	for i, s := range d.Servers {
		servers[i] = twem.Server{Name: s.Name, Weight: s.Weight}
	}
	for _, i := range twem.Starved(servers) {
		d.warn(d.serverLines[i], "servers: the weight of %s is too small a share for a point on the ketama ring, so the ring gives it no keys", servers[i].Name)
	}
}
