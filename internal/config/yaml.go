package config

import (
	"errors"
	"io"
	"regexp"
	"sort"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// parseYAML returns the top-level keys of a file's one document, if it has one.
func parseYAML(data []byte) ([]field, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	roots, err := documents(text)
	switch {
	case err != nil:
		return nil, syntaxError(text, err)
	case len(roots) == 0:
		return nil, nil
	case len(roots) > 1:
		return nil, errorAt(roots[1].Line, "a second YAML document: remove the --- above, so that all pools are in one")
	}
	return fieldsOf(roots[0])
}

// documents returns the roots of the documents that are not empty.
func documents(text string) (roots []*yaml.Node, err error) {
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var doc yaml.Node
		if err := decoder.Decode(&doc); errors.Is(err, io.EOF) {
			return roots, nil
		} else if err != nil {
			return nil, err
		}
		if root := doc.Content[0]; !isEmpty(root) {
			roots = append(roots, root)
		}
	}
}

var bracketedHost = regexp.MustCompile(`[-:,]\s+\[[[:xdigit:]:.]+(%\w+)?\]:\d`)

// syntaxError words an error of the YAML parser. The parser's line is often
// missing, or that of the enclosing block, so this finds the shortest start of
// the text that fails in the same way.
func syntaxError(text string, failure error) error {
	lines := strings.SplitAfter(text, "\n")
	at := sort.Search(len(lines)-1, func(i int) bool {
		_, err := documents(strings.Join(lines[:i+1], ""))
		return err != nil && err.Error() == failure.Error()
	})

	reason := strings.TrimPrefix(failure.Error(), "yaml: ")
	if strings.HasPrefix(reason, "line ") {
		_, reason, _ = strings.Cut(reason, ": ")
	}
	hint := "here and on the line above, check the indentation, the quotes, and the space after each colon"
	switch {
	case strings.Contains(reason, "anchor"): // the parser quotes it, and it may be a password
		reason = "an alias without its anchor"
		hint = "put a value that starts with * in quotes"
	case bracketedHost.MatchString(lines[at]):
		hint = `put an address that starts with [ in quotes, as in "[::1]:6379:1"`
	case strings.ContainsFunc(lines[at], isOddSpace):
		hint = "replace the tabs or no-break spaces on this line with plain spaces"
	case at > 0 && strings.ContainsFunc(lines[at-1], isOddSpace):
		hint = "replace the tabs or no-break spaces on the line above with plain spaces"
	}
	return errorAt(at+1, "not valid YAML (%s): %s", reason, hint)
}

func isOddSpace(r rune) bool { return unicode.IsSpace(r) && r != ' ' && r != '\n' }

func isEmpty(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Value == "" }

func followAlias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// field is one key of a mapping.
type field struct {
	key   string
	line  int
	value *yaml.Node
}

// fieldsOf returns a mapping's own keys, followed by those it merges in with <<
// and does not override.
func fieldsOf(mapping *yaml.Node) ([]field, error) {
	var fields []field
	taken := make(map[string]bool)
	visited := make(map[*yaml.Node]bool) // merges may form a cycle

	var visit func(n *yaml.Node) error
	visit = func(n *yaml.Node) error {
		n = followAlias(n)
		if visited[n] {
			return nil
		}
		visited[n] = true
		if n.Kind != yaml.MappingNode {
			return errorAt(n.Line, "want indented lines of the form `key: value`, with a plain space after the colon")
		}
		var merged []*yaml.Node
		lines := make(map[string]int)
		for i := 0; i < len(n.Content); i += 2 {
			f := field{followAlias(n.Content[i]).Value, n.Content[i].Line, followAlias(n.Content[i+1])}
			switch {
			case lines[f.key] > 0:
				return errorAt(f.line, "%s is already on line %d: remove or rename one", showKey(f.key), lines[f.key])
			case f.key == "<<" && f.value.Kind == yaml.SequenceNode:
				merged = f.value.Content
			case f.key == "<<":
				merged = []*yaml.Node{f.value}
			case !taken[f.key]:
				fields = append(fields, f)
			}
			lines[f.key] = f.line
			taken[f.key] = true
		}
		for _, m := range merged {
			if err := visit(m); err != nil {
				return err
			}
		}
		return nil
	}
	err := visit(mapping)
	return fields, err
}

// scalar returns a value as it was typed: 007 stays 007, and no stays no.
func scalar(n *yaml.Node) (string, error) {
	switch {
	case n.Kind != yaml.ScalarNode:
		return "", errors.New("want a single value: put one that holds { [ or : in quotes")
	case n.Style&yaml.TaggedStyle != 0 && n.Tag != "!!str":
		return "", errors.New("put a value that starts with ! in quotes")
	case n.Value == "":
		return "", errors.New("no value: give one or remove the line; put a value that starts with # or & in quotes")
	case n.Style == 0 && strings.IndexAny(n.Value, "“”„‘’") == 0:
		return "", errors.New(`curly quotes are not quotes in YAML: use "`)
	}
	return n.Value, nil
}
