package balance

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// A result is one row. Keys lost and moved are percentages.
type result struct {
	Scheme      string  `json:"scheme"`
	Nodes       int     `json:"nodes"`
	Keys        int     `json:"keys"`
	Routers     int     `json:"routers"`
	Gap         float64 `json:"gap"`
	MaxOverMean float64 `json:"max_over_mean"`
	Probes      float64 `json:"probes"`
	Nanoseconds float64 `json:"ns"`
	Bytes       int64   `json:"bytes"`
	Entries     int     `json:"entries"`
	JoinLost    float64 `json:"join_lost"`
	JoinMoved   float64 `json:"join_moved"`
	LeaveLost   float64 `json:"leave_lost"`
	LeaveMoved  float64 `json:"leave_moved"`
}

var formats = map[string]func(io.Writer, []result) error{"table": writeTable, "csv": writeCSV, "json": writeJSON}

const legend = `
gap: the fullest node minus its share. probes: loads read a key.
ns, bytes: of the choice alone. A scheme with entries also needs a directory of that many.
lost: keys whose node is still there, but is no longer where the scheme looks.
moved: keys to copy so that all are found and a new node has its share.
`

func writeTable(w io.Writer, results []result) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	for i, r := range results {
		if i == 0 || r.Nodes != results[i-1].Nodes || r.Keys != results[i-1].Keys || r.Routers != results[i-1].Routers {
			fmt.Fprintf(t, "\nnodes %d, keys %d, routers %d\n", r.Nodes, r.Keys, r.Routers)
			fmt.Fprintf(t, "%-14s\tgap\tmax/mean\tprobes\tns\tbytes\tentries\tjoin: lost\tmoved\tleave: lost\tmoved\t\n", "scheme")
		}
		fmt.Fprintf(t, "%-14s\t%.1f\t%.4f\t%.2f\t%.0f\t%d\t%d\t%.2f%%\t%.2f%%\t%.2f%%\t%.2f%%\t\n", r.Scheme, r.Gap, r.MaxOverMean,
			r.Probes, r.Nanoseconds, r.Bytes, r.Entries, r.JoinLost, r.JoinMoved, r.LeaveLost, r.LeaveMoved)
	}
	fmt.Fprint(t, legend)
	return t.Flush()
}

func writeCSV(w io.Writer, results []result) error {
	rows := [][]string{strings.Fields("scheme nodes keys routers gap max_over_mean probes ns bytes entries join_lost join_moved leave_lost leave_moved")}
	for _, r := range results {
		rows = append(rows, strings.Fields(fmt.Sprintln(r.Scheme, r.Nodes, r.Keys, r.Routers, r.Gap, r.MaxOverMean,
			r.Probes, r.Nanoseconds, r.Bytes, r.Entries, r.JoinLost, r.JoinMoved, r.LeaveLost, r.LeaveMoved)))
	}
	return csv.NewWriter(w).WriteAll(rows)
}

func writeJSON(w io.Writer, results []result) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	return e.Encode(results)
}
