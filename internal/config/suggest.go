package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// keyWord returns the word that a key starts with. What follows may be a
// password: `redis_auth:secret`, without the space, is all key to YAML.
func keyWord(key string) string {
	end := strings.IndexFunc(key, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' && r != '-'
	})
	if end < 0 {
		return key
	}
	return key[:end]
}

func showKey(key string) string {
	if word := keyWord(key); word != key {
		return fmt.Sprintf("%q", word+"...")
	}
	return fmt.Sprintf("%q", key)
}

// suggest returns the cure for an unknown key.
func suggest(f field) string {
	if f.value.Kind == yaml.MappingNode && len(f.value.Content) > 0 {
		return "if it names another pool, remove its indentation"
	}
	known := slices.Sorted(maps.Keys(settings))
	if typed := strings.ToLower(strings.TrimSpace(f.key)); len(typed) <= maxNameLen {
		best := slices.MinFunc(known, func(a, b string) int { return distance(typed, a) - distance(typed, b) })
		if distance(typed, best) <= max(2, len(best)/3) {
			return fmt.Sprintf("did you mean %s?", best)
		}
	}
	return "the keys are " + strings.Join(known, ", ")
}

// distance counts the insertions, deletions and changes that turn a into b.
func distance(a, b string) int {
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
			diagonal, row[j+1] = row[j+1], min(change, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
