package store

import (
	"context"
	"strconv"
)

var watchScript = script("watch")

// Grouping says whether a table of groups stands in for the entries. The directory
// keeps that table as a list of records, which it orders with the log and does not read.
type Grouping string

// The groupings. A generation that has had a table is version 3, which older releases do not open.
const (
	Ungrouped Grouping = ""
	Planned   Grouping = "planned" // the entries still count, and the table says where they are to end up
	Grouped   Grouping = "grouped" // only the table counts; whatever would use an entry gets [ErrRebuilding]
)

// TableState is what a directory has of a table of groups.
type TableState struct {
	Grouping Grouping
	Seq      uint64 // the log position of the table's last record
	// RegroupedTo is the unit_bits that the pool accepts beside 64, once it has been regrouped, or 0.
	RegroupedTo int
}

func parseTableState(fields []string) TableState {
	return TableState{Grouping(fields[0]), number(fields[1]), int(number(fields[2]))}
}

// TableUpdate is the part of an [Update] that writes the table of groups.
type TableUpdate struct {
	Record []byte
	// Replace drops the earlier records, and sets the next two fields. With [Ungrouped] it removes a plan.
	Replace     bool
	Grouping    Grouping
	RegroupedTo int
	// Unless Watch is zero, the update fails with [ErrForgotten] if anything has been noted since that was read.
	Watch Watch
}

func (u *TableUpdate) args() []string {
	switch {
	case u == nil:
		return []string{"", "", "", "", ""}
	case !u.Replace:
		return []string{"append", string(u.Record), "", "", ""}
	}
	return []string{"replace", string(u.Record), string(u.Grouping), strconv.Itoa(u.RegroupedTo), u.Watch.version}
}

// Watch is the units that may have been put off a plan since [Store.StartWatch]: moved, or claimed without it.
type Watch struct {
	Units   []Unit
	version string
}

// StartWatch has the directory note such units, under a name of the caller's choice. It ends any earlier watch.
func (s *Store) StartWatch(ctx context.Context, name string) error {
	return s.run(ctx, watchScript, "start", name).Err()
}

// ReadWatch returns [ErrForgotten] if the watch has been ended, by another, by a new plan, or by its millionth note.
func (s *Store) ReadWatch(ctx context.Context, name string) (Watch, error) {
	r, err := s.run(ctx, watchScript, "read", name).StringSlice()
	if err != nil {
		return Watch{}, err
	}
	w := Watch{version: name + " " + r[0]}
	for _, unit := range r[1:] {
		w.Units = append(w.Units, parseUnit(unit))
	}
	return w, nil
}

// planOf returns the plan that every claim among the queries follows, or "0".
func planOf(queries []Query) string {
	var plan uint64
	for _, q := range queries {
		if q.Claim == 0 {
			continue
		}
		if q.Plan == 0 || plan != 0 && q.Plan != plan {
			return "0"
		}
		plan = q.Plan
	}
	return strconv.FormatUint(plan, 10)
}
