package vms

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxRows = 1_000_000
	maxFile = 64 << 20
)

// size is cores and GiB.
type size struct{ cpu, ram int64 }

type vm struct {
	size
	apart string // its anti-affinity group, if any
}

func readHosts(path string) (hosts []size, err error) {
	err = readTable(path, []string{"cpu1", "ram1", "cpu2", "ram2"}, func(cells []string) error {
		n, err := numbers(cells)
		if err == nil {
			hosts = append(hosts, size{n[0] + n[2], n[1] + n[3]})
		}
		return err
	})
	return hosts, err
}

func readVMs(path string) (vms []vm, err error) {
	err = readTable(path, []string{"flavor_vcpus", "flavor_ram", "strategy", "group"}, func(cells []string) error {
		n, err := numbers(cells[:2])
		if err != nil {
			return err
		}
		v := vm{size: size{n[0], n[1]}}
		if v.size == (size{}) {
			return errors.New("the VM asks for nothing")
		}
		switch strings.ToLower(cells[2]) {
		case "anti-affinity":
			group, err := numbers(cells[3:])
			if err != nil {
				return fmt.Errorf("group: %w", err)
			}
			v.apart = fmt.Sprint("g", group[0])
		case "", "affinity", "fault_domain": // the hosts' file says nothing of racks
		default:
			return fmt.Errorf("strategy %.40q: want anti-affinity, affinity, fault_domain or nothing", cells[2])
		}
		vms = append(vms, v)
		return nil
	})
	return vms, err
}

// wholeNumber leaves out 1.000 and 1,000, which are a thousand to some and one to others.
var wholeNumber = regexp.MustCompile(`^(\d{1,9})([.,]00?)?$`)

func numbers(cells []string) ([]int64, error) {
	values := make([]int64, len(cells))
	for i, cell := range cells {
		match := wholeNumber.FindStringSubmatch(cell)
		if match == nil {
			return nil, fmt.Errorf("%.40q: want a whole number of up to 9 digits, without separators", cell)
		}
		values[i], _ = strconv.ParseInt(match[1], 10, 64)
	}
	return values, nil
}

// readTable gives row the named columns of each row under the header, as spreadsheets save them.
func readTable(path string, columns []string, row func(cells []string) error) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	for _, comma := range ",;\t|" {
		r := csv.NewReader(strings.NewReader(text))
		r.Comma = comma
		r.FieldsPerRecord = -1
		r.LazyQuotes = true
		if header := findHeader(r, columns); header != nil {
			if err := readRows(r, header, columns, row); err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			return nil
		}
	}
	return fmt.Errorf("%s: no line has the headings %s, once each", path, strings.Join(columns, ", "))
}

func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxFile+1))
	if len(text) > maxFile {
		return "", fmt.Errorf("%s is over %d MiB", path, maxFile>>20)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), err
}

func findHeader(r *csv.Reader, columns []string) []string {
	for {
		header, err := r.Read()
		if err != nil {
			return nil
		}
		seen := map[string]int{}
		for i := range header {
			header[i] = strings.ToLower(strings.TrimSpace(header[i]))
			seen[header[i]]++
		}
		if !slices.ContainsFunc(columns, func(name string) bool { return seen[name] != 1 }) {
			return header
		}
	}
}

func readRows(r *csv.Reader, header, columns []string, row func([]string) error) error {
	for rows := 0; ; {
		record, err := r.Read()
		switch {
		case errors.Is(err, io.EOF) && rows == 0:
			return errors.New("there are no rows under the headings")
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case blank(record):
			continue
		}
		line, _ := r.FieldPos(0)
		rows++
		if rows > maxRows {
			return fmt.Errorf("there are over %d rows", maxRows)
		}
		if len(record) > len(header) && !blank(record[len(header):]) {
			return fmt.Errorf("line %d: %d cells under %d headings", line, len(record), len(header))
		}
		cells := make([]string, len(columns))
		for i, name := range columns {
			if at := slices.Index(header, name); at < len(record) {
				cells[i] = strings.TrimSpace(record[at])
			}
		}
		if err := row(cells); err != nil {
			return fmt.Errorf("line %d: %w", line, err)
		}
	}
}

func blank(cells []string) bool { return strings.TrimSpace(strings.Join(cells, "")) == "" }
