package e2e

import (
	"fmt"
	"math/rand/v2"
	"strconv"
)

// cell is the keys that one operation may touch, and so what is checked as a whole.
type cell struct{ text, counter string }

// newCell puts every third cell under one hash tag.
func newCell(id int) cell {
	if id%3 == 0 {
		return cell{fmt.Sprintf("{%d}text", id), fmt.Sprintf("{%d}counter", id)}
	}
	return cell{fmt.Sprint("text:", id), fmt.Sprint("counter:", id)}
}

// contents is what a cell's keys hold, in the same order. Empty is absent.
type contents [2]string

const (
	text = iota
	counter
)

func (c cell) key(i int) string { return [...]string{c.text, c.counter}[i] }

// operation is one atomic step: what to send, and what a single Redis would do with it.
type operation struct {
	commands [][]string // only the last reply counts, as in MULTI ... EXEC
	readOnly bool
	apply    func(*contents) (reply string)
}

// mix is the workload. To add an operation, add a line. No two get the same unique.
var mix = []struct {
	weight int
	make   func(c cell, key, unique int) operation
}{
	{8, func(c cell, key, _ int) operation { return get(c, key) }},
	{3, set},
	{3, func(c cell, key, _ int) operation { return del(c, key) }},
	{3, func(c cell, _, _ int) operation { return incr(c) }},
	{3, func(c cell, _, unique int) operation { return appendTo(c, unique) }},
	{2, func(c cell, _, unique int) operation { return both(c, unique) }},
}

func randomOperation(rng *rand.Rand, c cell, unique int) operation {
	total := 0
	for _, m := range mix {
		total += m.weight
	}
	i := 0
	for n := rng.IntN(total); n >= mix[i].weight; i++ {
		n -= mix[i].weight
	}
	return mix[i].make(c, rng.IntN(len(contents{})), unique)
}

func get(c cell, key int) operation {
	return operation{commands: [][]string{{"GET", c.key(key)}}, readOnly: true, apply: func(now *contents) string {
		return replyValue(now[key])
	}}
}

func set(c cell, key, unique int) operation {
	value := strconv.Itoa(unique * 1000) // so that increments do not reach another
	return operation{commands: [][]string{{"SET", c.key(key), value}}, apply: func(now *contents) string {
		now[key] = value
		return "+OK\r\n"
	}}
}

func del(c cell, key int) operation {
	return operation{commands: [][]string{{"DEL", c.key(key)}}, apply: func(now *contents) string {
		deleted := min(len(now[key]), 1)
		now[key] = ""
		return replyInt(deleted)
	}}
}

func incr(c cell) operation {
	return operation{commands: [][]string{{"INCR", c.counter}}, apply: func(now *contents) string {
		n, _ := strconv.Atoi(now[counter]) // absent is 0
		now[counter] = strconv.Itoa(n + 1)
		return replyInt(n + 1)
	}}
}

func appendTo(c cell, unique int) operation {
	suffix := fmt.Sprint("+", unique)
	return operation{commands: [][]string{{"APPEND", c.text, suffix}}, apply: func(now *contents) string {
		now[text] += suffix
		return replyInt(len(now[text]))
	}}
}

// both is a transaction, so it gathers the cell's keys if they are apart.
func both(c cell, unique int) operation {
	first, second := appendTo(c, unique), incr(c)
	return operation{commands: [][]string{{"MULTI"}, first.commands[0], second.commands[0], {"EXEC"}}, apply: func(now *contents) string {
		return "*2\r\n" + first.apply(now) + second.apply(now)
	}}
}
