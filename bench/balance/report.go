package balance

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"image/color"
	"io"
	"math"
	"os"
	"strings"
	"text/tabwriter"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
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

// axes give a result's value of each flag that can be swept.
var axes = map[string]func(result) int{
	"nodes":   func(r result) int { return r.Nodes },
	"keys":    func(r result) int { return r.Keys },
	"routers": func(r result) int { return r.Routers },
}

// colours go by a scheme's place in schemes, so that it looks the same in every plot.
var colours = []uint32{
	0xd62728, 0xff7f0e, 0xbc9d22, 0xe377c2, 0x1f77b4, 0x17becf, 0x393b79,
	0x9467bd, 0x8c564b, 0x637939, 0x7f7f7f, 0x2ca02c, 0x000000,
}

// savePlot draws each scheme's gap against the swept flag, in an SVG file.
func savePlot(path string, results []result, title, swept string) error {
	p := plot.New()
	p.Title.Text = "Fullest node minus the mean: " + title + "\nLower is better. Dashed schemes need no directory."
	p.Title.Padding = 14
	p.X.Label.Text, p.Y.Label.Text = swept, "gap"
	p.X.Scale, p.Y.Scale = logScale{}, logScale{}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)

	key := plot.NewLegend()
	key.Top, key.Left = true, true
	key.Padding = 4
	key.YOffs = -45
	for i, s := range schemes {
		var points plotter.XYs
		for _, r := range results {
			if r.Scheme == s.name {
				points = append(points, plotter.XY{X: float64(axes[swept](r)), Y: r.Gap})
			}
		}
		if len(points) == 0 {
			continue
		}
		line, marks, err := plotter.NewLinePoints(points)
		if err != nil {
			return err
		}
		c := colours[i%len(colours)]
		line.Color = color.RGBA{R: uint8(c >> 16), G: uint8(c >> 8), B: uint8(c), A: 255}
		line.Width = 1.2
		marks.GlyphStyle = draw.GlyphStyle{Color: line.Color, Shape: plotutil.Shape(i), Radius: 3}
		if i == 0 {
			line.Width = 3.5 // so that it shows under a rival with the same gap
		}
		if s.ring != nil {
			line.Dashes = []vg.Length{5, 3}
		}
		p.Add(line, marks)
		key.Add(s.name, line, marks)
	}

	var xs, ys plot.ConstantTicks
	for _, r := range results {
		if x := float64(axes[swept](r)); len(xs) == 0 || xs[len(xs)-1].Value != x {
			xs = append(xs, tick(x))
		}
	}
	ys = append(ys, tick(0))
	for y := 1.0; y <= p.Y.Max; y *= 10 {
		ys = append(ys, tick(y))
		if 3*y <= p.Y.Max {
			ys = append(ys, tick(3*y))
		}
	}
	p.X.Tick.Marker, p.Y.Tick.Marker = xs, ys
	p.Y.Min = 0
	for _, style := range []*draw.TextStyle{
		&p.Title.TextStyle, &p.X.Label.TextStyle, &p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label, &key.TextStyle,
	} {
		style.Font.Variant = "Sans"
	}

	const width, height, keyWidth, margin = 720, 380, 140, 12
	svg := vgsvg.New(width, height)
	canvas := draw.New(svg)
	canvas.SetColor(color.White) // for readers with a dark page
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, margin, -keyWidth-margin, margin, -margin))
	key.Draw(draw.Crop(canvas, width-keyWidth, 0, 0, -margin))
	var text strings.Builder
	if _, err := svg.WriteTo(&text); err != nil {
		return err
	}
	// Few readers have the font that gonum names.
	portable := strings.ReplaceAll(text.String(), "Liberation Sans", "Liberation Sans,Arial,Helvetica,sans-serif")
	return os.WriteFile(path, []byte(portable), 0o644)
}

// logScale is logarithmic in 1 + x, since a gap can be 0.
type logScale struct{}

func (logScale) Normalize(low, high, x float64) float64 {
	return (math.Log1p(x) - math.Log1p(low)) / (math.Log1p(high) - math.Log1p(low))
}

func tick(x float64) plot.Tick { return plot.Tick{Value: x, Label: " " + withCommas(int(x)) + " "} }

func withCommas(n int) string { return message.NewPrinter(language.English).Sprint(n) }
