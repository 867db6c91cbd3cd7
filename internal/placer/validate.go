package placer

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// UnmarshalJSON names the resource at fault, and takes no null for a zero.
func (a *Amounts) UnmarshalJSON(text []byte) error {
	var values map[string]json.RawMessage
	if err := json.Unmarshal(text, &values); err != nil {
		return err
	}
	*a = make(Amounts, len(values))
	for name, value := range values {
		n, err := strconv.ParseInt(string(value), 10, 64)
		if err != nil || n < 0 || n > maxAmount {
			return &json.UnmarshalTypeError{Field: name, Value: string(value), Type: reflect.TypeFor[int64]()}
		}
		(*a)[name] = n
	}
	return nil
}

// checkName keeps out the tabs and newlines that separate names in Redis.
func checkName(field, name string) error {
	unprintable := func(r rune) bool { return r == utf8.RuneError || !unicode.IsPrint(r) }
	switch {
	case name == "" || len(name) > maxName:
		return fmt.Errorf("%s: want 1 to %d bytes, not %d", field, maxName, len(name))
	case strings.ContainsFunc(name, unprintable) || strings.TrimSpace(name) != name:
		return fmt.Errorf("%s: %q is not printable UTF-8 without a space at either end", field, name)
	}
	return nil
}

// checkID is checkName for what must also be one segment of a path.
func checkID(field, id string) error {
	if id == "." || id == ".." || strings.Contains(id, "/") {
		return fmt.Errorf("%s: %.40q cannot be one segment of a URL's path", field, id)
	}
	return checkName(field, id)
}

func checkKeys[Value int64 | string](field string, m map[string]Value) error {
	if len(m) > maxEntries {
		return fmt.Errorf("%s: want at most %d entries, not %d", field, maxEntries, len(m))
	}
	for name := range m {
		if err := checkName("a name in "+field, name); err != nil {
			return err
		}
	}
	return nil
}

func (l Labels) validate(field string) error {
	if err := checkKeys(field, l); err != nil {
		return err
	}
	for name, value := range l {
		if err := checkName(field+"."+name, value); err != nil {
			return err
		}
	}
	return nil
}

func (s *HostSpec) validate() error {
	if len(s.Capacity) == 0 {
		return errors.New(`capacity: want at least one resource, as in {"capacity":{"cpu":64}}`)
	}
	if err := checkKeys("capacity", s.Capacity); err != nil {
		return err
	}
	for name, n := range s.Reserved {
		if capacity, ok := s.Capacity[name]; !ok {
			return fmt.Errorf("reserved: %.128q is not in capacity", name)
		} else if n > capacity {
			return fmt.Errorf("reserved.%s: %d is over the capacity of %d", name, n, capacity)
		}
	}
	for name, ratio := range s.Overcommit {
		if _, ok := s.Capacity[name]; !ok {
			return fmt.Errorf("overcommit: %.128q is not in capacity", name)
		} else if ratio < 1 || ratio > maxOvercommit {
			return fmt.Errorf("overcommit.%s: want 1 to %d, not %g", name, maxOvercommit, ratio)
		}
	}
	for name, n := range s.usable() {
		if n > maxAmount {
			return fmt.Errorf("overcommit.%s: it takes the capacity over %d; use a larger unit", name, int64(maxAmount))
		}
	}
	return s.Labels.validate("labels")
}

// validate also fills in defaults, so that requests that mean the same are equal.
func (s *VMSpec) validate() error {
	if err := checkKeys("resources", s.Resources); err != nil {
		return err
	}
	maps.DeleteFunc(s.Resources, func(_ string, n int64) bool { return n == 0 })
	if len(s.Resources) == 0 {
		return errors.New(`resources: want at least one above 0, as in {"resources":{"cpu":4}}`)
	}
	if err := s.Requires.validate("requires"); err != nil || s.Group == (Group{}) {
		return err
	}
	return s.Group.validate()
}

func (g *Group) validate() error {
	switch {
	case g.Rule == AntiAffinity:
		g.Max = max(g.Max, 1)
	case g.Rule != Affinity:
		return fmt.Errorf("group.rule: want %q or %q, not %.40q", Affinity, AntiAffinity, g.Rule)
	case g.Max != 0:
		return fmt.Errorf("group.max: it goes with %q only", AntiAffinity)
	}
	if err := checkName("group.name", g.Name); err != nil || g.Per == "" {
		return err
	}
	return checkName("group.per", g.Per)
}

// UnmarshalJSON tells a max of 0, which is a mistake, from one left out.
func (g *Group) UnmarshalJSON(text []byte) error {
	type plain Group
	given := struct {
		*plain
		Max *int64 `json:"max"`
	}{plain: (*plain)(g)}
	if err := unmarshalStrictly(text, &given); err != nil || given.Max == nil {
		return err
	}
	g.Max = *given.Max
	if g.Max < 1 || g.Max > maxVMs {
		return fmt.Errorf("group.max: want 1 to %d, not %d", maxVMs, g.Max)
	}
	return nil
}
