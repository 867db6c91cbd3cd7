package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/ideaproxy/ideaproxy/internal/twem"
)

const (
	maxInt      = math.MaxInt32
	maxDuration = maxInt * time.Millisecond // as in twemproxy: over 24 days

	hintRedis = "without `redis: true` a pool is memcached, which ideaproxy does not speak"
)

var required = []struct{ key, hint string }{
	{"redis", hintRedis},
	{"listen", "add `listen: HOST:PORT` or `listen: /socket/path`"},
	{"servers", "add `servers:` and below it a line ` - HOST:PORT:WEIGHT NAME` for each node"},
}

// A setting checks one key's value and stores it in the draft.
type setting func(d *draft, value *yaml.Node) error

var settings = map[string]setting{
	"listen":               value(parseListen, func(d *draft, v Listen) { d.Listen = v }),
	"servers":              setServers,
	"hash_tag":             setHashTag,
	"timeout":              value(milliseconds, func(d *draft, v time.Duration) { d.Timeout = v }),
	"redis":                value(protocol, nil),
	"redis_auth":           password(literal, sharedSecret),
	"redis_db":             value(integer(0, maxInt), func(d *draft, v int) { d.RedisDB = v }),
	"client_connections":   value(integer(0, maxInt), func(d *draft, v int) { d.ClientConnections = v }),
	"auto_eject_hosts":     value(boolean, func(d *draft, v bool) { d.AutoEjectHosts = v }),
	"server_failure_limit": value(integer(0, maxInt), func(d *draft, v int) { d.ServerFailureLimit = max(v, 1) }),
	"server_retry_timeout": value(milliseconds, func(d *draft, v time.Duration) { d.ServerRetryTimeout = v }),
	"distribution":         value(distribution, func(d *draft, v string) { d.Distribution = v }),
	"hash":                 value(oneOf(twem.Hashes()...), func(d *draft, v string) { d.Hash = v }),

	"redis_auth_env":          password(fromEnvironment, sharedSecret),
	"redis_auth_file":         password(fromFile, sharedSecret),
	"directory_password_env":  password(fromEnvironment, directorySecret),
	"directory_password_file": password(fromFile, directorySecret),

	"client_user":            value(userName, func(d *draft, v string) { d.ClientLogin.User = v }),
	"client_password":        password(literal, clientSecret),
	"client_password_env":    password(fromEnvironment, clientSecret),
	"client_password_file":   password(fromFile, clientSecret),
	"node_user":              value(userName, func(d *draft, v string) { d.NodeLogin.User = v }),
	"node_password":          password(literal, nodeSecret),
	"node_password_env":      password(fromEnvironment, nodeSecret),
	"node_password_file":     password(fromFile, nodeSecret),
	"sentinel_user":          value(userName, func(d *draft, v string) { d.SentinelLogin.User = v }),
	"sentinel_password":      password(literal, sentinelSecret),
	"sentinel_password_env":  password(fromEnvironment, sentinelSecret),
	"sentinel_password_file": password(fromFile, sentinelSecret),

	"client_tls":    setClientTLS,
	"node_tls":      setNodeTLS,
	"directory_tls": setDirectoryTLS,
	"sentinels":     setSentinels,

	"adopt_from":     value(oneOf("ketama", "modula"), func(d *draft, v string) { d.AdoptFrom = v }),
	"directory":      value(directory, func(d *draft, v string) { d.Directory = v }),
	"unit_bits":      value(integer(16, 64), func(d *draft, v int) { d.UnitBits = v }),
	"max_overrides":  value(integer(1, 1_000_000), func(d *draft, v int) { d.MaxOverrides = v }),
	"balance":        value(oneOf("keys", "bytes"), func(d *draft, v string) { d.BalanceBytes = v == "bytes" }),
	"cache_keys":     value(integer(4096, maxInt), func(d *draft, v int) { d.CacheKeys = v }),
	"sweep_interval": value(duration, func(d *draft, v time.Duration) { d.SweepInterval = v }),

	"gather":           value(boolean, func(d *draft, v bool) { d.NoGather = !v }),
	"gather_max_bytes": value(integer(1, maxInt), func(d *draft, v int) { d.GatherMaxBytes = v }),
	"pin_prefixes":     setPinPrefixes,

	// twemproxy's keys that have no effect here.
	"backlog":            value(integer(0, maxInt), nil),
	"preconnect":         value(boolean, nil),
	"server_connections": value(integer(1, maxInt), nil),
	"tcpkeepalive":       value(boolean, nil),
}

// value makes the setting of a key with a single value. With a nil store the
// value is only checked.
func value[T any](parse func(string) (T, error), store func(*draft, T)) setting {
	return func(d *draft, n *yaml.Node) error {
		text, err := scalar(n)
		if err != nil {
			return err
		}
		v, err := parse(text)
		if err == nil && store != nil {
			store(d, v)
		}
		return err
	}
}

func setHashTag(d *draft, n *yaml.Node) (err error) {
	switch {
	case n.Kind == yaml.MappingNode && len(n.Content) == 0: // {} without its quotes
		d.HashTag = "{}"
	case n.Kind == yaml.SequenceNode && len(n.Content) == 0:
		d.HashTag = "[]"
	default:
		if d.HashTag, err = scalar(n); err == nil && len(d.HashTag) != 2 {
			err = errors.New(`want exactly two bytes, such as "{}"`)
		}
	}
	return err
}

func setServers(d *draft, list *yaml.Node) error {
	switch {
	case list.Kind != yaml.SequenceNode || len(list.Content) == 0:
		return errors.New("want a list, with a line ` - HOST:PORT:WEIGHT NAME` for each node")
	case len(list.Content) > maxServers:
		return fmt.Errorf("%d servers, and the limit is %d: split the pool", len(list.Content), maxServers)
	}
	names := make(map[string]int)
	for _, item := range list.Content {
		text, err := scalar(followAlias(item))
		if err != nil {
			return errorAt(item.Line, "%v", err)
		}
		s, err := ParseServer(text)
		if err != nil {
			return errorAt(item.Line, "%v", err)
		}
		if line := names[s.Name]; line > 0 {
			return errorAt(item.Line, "the name %q is already on line %d: give each server its own", s.Name, line)
		}
		names[s.Name] = item.Line
		d.Servers = append(d.Servers, s)
		d.serverLines = append(d.serverLines, item.Line)
	}
	return nil
}

func setPinPrefixes(d *draft, list *yaml.Node) error {
	if list.Kind != yaml.SequenceNode || len(list.Content) > maxPrefixes {
		return fmt.Errorf(`want a list of at most %d prefixes, such as ["bull:mail:"]`, maxPrefixes)
	}
	for _, item := range list.Content {
		prefix, err := scalar(followAlias(item))
		if err != nil || prefix == "" {
			return errorAt(item.Line, `want a prefix in quotes, such as "bull:mail:"`)
		}
		for i, other := range d.PinPrefixes {
			if strings.HasPrefix(prefix, other) || strings.HasPrefix(other, prefix) {
				return errorAt(item.Line, "overlaps the prefix on line %d: keep one of them", list.Content[i].Line)
			}
		}
		d.PinPrefixes = append(d.PinPrefixes, prefix)
	}
	return nil
}

func protocol(text string) (bool, error) {
	redis, err := boolean(text)
	if err == nil && !redis {
		err = errors.New(hintRedis)
	}
	return redis, err
}

func distribution(text string) (string, error) {
	name, err := oneOf("idea", "ketama", "modula", "random")(text)
	if name == "idea" {
		name = ""
	}
	return name, err
}

func directory(text string) (string, error) {
	_, err := parseDirectory(text)
	return text, err
}

func boolean(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, errors.New("want true or false")
}

func oneOf(words ...string) func(string) (string, error) {
	return func(text string) (string, error) {
		if word := strings.ToLower(text); slices.Contains(words, word) {
			return word, nil
		}
		return "", fmt.Errorf("want one of %s", strings.Join(words, ", "))
	}
}

func integer(least, most int) func(string) (int, error) {
	return func(text string) (int, error) {
		if n, ok := number(text, least, most); ok {
			return n, nil
		}
		return 0, fmt.Errorf("want a whole number from %d to %d, in digits only", least, most)
	}
}

func number(text string, least, most int) (int, bool) {
	n, err := strconv.ParseUint(text, 10, 31)
	return int(n), err == nil && least <= int(n) && int(n) <= most
}

func duration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d != 0 && d < time.Millisecond || d > maxDuration {
		return 0, errors.New("want 0, or a time with its unit, such as 30s or 5m, from 1ms to 24 days")
	}
	return d, nil
}

// milliseconds is duration for twemproxy's keys, where a bare number has a unit.
func milliseconds(text string) (time.Duration, error) {
	if _, bare := number(text, 0, maxInt); bare {
		text += "ms"
	}
	d, err := duration(text)
	if err != nil {
		return 0, errors.New("want whole milliseconds, or a time with its unit, such as 400ms or 2s, up to 24 days")
	}
	return d, nil
}

// keyWord returns the word that a key starts with. What follows may be a
// password: `redis_auth:secret`, without the space, is all key to YAML.
func keyWord(key string) string { return leadingWord.FindString(key) }

var leadingWord = regexp.MustCompile(`^[\pL\p{Nd}_-]*`)

func showKey(key string) string {
	if word := keyWord(key); word != key {
		return fmt.Sprintf("%q", word+"...")
	}
	return fmt.Sprintf("%q", key)
}

// suggest returns what to do about an unknown key.
func suggest(f field) string {
	if f.value.Kind == yaml.MappingNode && len(f.value.Content) > 0 {
		return "if it names another pool, remove its indentation"
	}
	known := slices.Sorted(maps.Keys(settings))
	if typed := strings.ToLower(strings.TrimSpace(f.key)); len(typed) <= maxNameLen {
		best := slices.MinFunc(known, func(a, b string) int { return editDistance(typed, a) - editDistance(typed, b) })
		if editDistance(typed, best) <= max(2, len(best)/3) {
			return fmt.Sprintf("did you mean %s?", best)
		}
	}
	return "the keys are " + strings.Join(known, ", ")
}

// editDistance counts the insertions, deletions and changes that turn a into b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			change := diagonal
			if a[i] != b[j] {
				change++
			}
			diagonal = row[j+1]
			row[j+1] = min(change, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
