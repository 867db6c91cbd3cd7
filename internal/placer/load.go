package placer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// load reads the whole fleet, and returns the log entry that it reflects.
func load(ctx context.Context, s store) (*fleet, string, error) {
	records, at, err := s.snapshot(ctx)
	if err != nil {
		return nil, "", err
	}
	f := newFleet()
	for _, name := range slices.Sorted(maps.Keys(records)) { // hosts sort before VMs
		if err := f.apply(name, records[name]); err != nil {
			return nil, "", err
		}
	}
	return f, at, nil
}

// apply takes in a stored record, or its deletion if text is empty.
func (f *fleet) apply(record, text string) error {
	err := errors.New("it is neither a host nor a VM")
	if name, ok := strings.CutPrefix(record, hostPrefix); ok {
		err = f.applyHost(name, text)
	} else if id, ok := strings.CutPrefix(record, vmPrefix); ok {
		err = f.applyVM(id, text)
	}
	if err != nil {
		return fmt.Errorf("%w: the record %q is damaged: %w", errRefused, record, err)
	}
	return nil
}

func (f *fleet) applyHost(name, text string) error {
	if text == "" {
		if h := f.hosts[name]; h != nil && len(h.vms) > 0 {
			return errors.New("it was deleted with VMs on it")
		} else if h != nil {
			f.dropHost(name)
		}
		return nil
	}
	var r hostRecord
	if err := json.Unmarshal([]byte(text), &r); err != nil {
		return explain(err)
	}
	if err := r.validate(); err != nil {
		return err
	}
	if len(f.resources.number)+f.resources.unknown(r.Capacity) > maxVector {
		return fmt.Errorf("the hosts have over %d resource names", maxVector)
	}
	f.setHost(name, r, text)
	return nil
}

func (f *fleet) applyVM(id, text string) error {
	if text == "" {
		f.setVM(id, nil)
		return nil
	}
	v := &vm{id: id, text: text}
	if err := json.Unmarshal([]byte(text), &v.vmRecord); err != nil {
		return explain(err)
	}
	if err := v.validate(); err != nil {
		return err
	}
	for _, name := range v.hosts() {
		if f.hosts[name] == nil {
			return fmt.Errorf("there is no host %q", name)
		}
	}
	f.setVM(id, v)
	return nil
}
