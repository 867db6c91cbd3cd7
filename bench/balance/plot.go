package balance

import (
	"fmt"
	"image/color"
	"io"
	"math"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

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

// writePlot draws each scheme's gap against the swept flag, as SVG.
func writePlot(w io.Writer, results []result, title, swept string) error {
	p := plot.New()
	p.Title.Text, p.Title.Padding = "Fullest node minus the mean: "+title+"\nLower is better. Dashed schemes need no directory.", 14
	p.X.Label.Text, p.Y.Label.Text = swept, "gap"
	p.X.Scale, p.Y.Scale = logScale{}, logScale{}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)

	key := plot.NewLegend()
	key.Top, key.Left, key.Padding, key.YOffs = true, true, 4, -45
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
		line.Color, line.Width = color.RGBA{R: uint8(c >> 16), G: uint8(c >> 8), B: uint8(c), A: 255}, 1.2
		marks.Color, marks.Shape, marks.Radius = line.Color, plotutil.Shape(i), 3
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
	p.X.Tick.Marker, p.Y.Tick.Marker, p.Y.Min = xs, ys, 0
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
	_, err := io.WriteString(w, strings.ReplaceAll(text.String(), "Liberation Sans", "Liberation Sans,Arial,Helvetica,sans-serif"))
	return err
}

// logScale is logarithmic in 1 + x, since a gap can be 0.
type logScale struct{}

func (logScale) Normalize(low, high, x float64) float64 {
	return (math.Log1p(x) - math.Log1p(low)) / (math.Log1p(high) - math.Log1p(low))
}

func tick(x float64) plot.Tick { return plot.Tick{Value: x, Label: " " + withCommas(int(x)) + " "} }

func withCommas(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", withCommas(n/1000), n%1000)
}
