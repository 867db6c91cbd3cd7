package explorer

import (
	"slices"
	"strings"
)

// The servers' names.
const directoryName = "directory"

var nodeNames = []string{"n0", "n1", "n2"}

// A key's name is its first node, its first state, and who uses it. Each user
// has keys of its own, because a later write hides the loss of an earlier
// one, and even a read takes a sweep's mark off an entry.
//
//	live   has a value
//	dead   was deleted, and still has its entry
//	new    has never existed
//
//	held   the first proxy's clients, while its operation is held
//	late   the third party
//	mid    clients between the second operation and the rest of the first
//	busy   all of those but the third party
//	op     the operations
//	idle   nobody until the end
var keysOfEachNode = []string{
	"live:busy", "live:late", "live:idle",
	"dead:held", "dead:late", "dead:mid", "dead:op", "dead:idle",
}

// Keys that operations name.
const (
	contested = "n1:live:busy" // moved, gathered, written and deleted
	partner   = "n2:live:op"   // gathered with it
	tagged    = "{n0}:live:op"
)

// allKeys is every key that a schedule may use. The tag {n0} starts on that node.
var allKeys = func() []string {
	keys := []string{
		partner, large, "any:new:op", "any:new:mid", "any:new:idle",
		tagged, "{n0}:live:busy", "{n0}:live:idle", "{n0}:new:held", "{n0}:new:late", "{n0}:new:mid", "{n0}:new:op",
	}
	for _, node := range nodeNames {
		for _, key := range keysOfEachNode {
			keys = append(keys, node+":"+key)
		}
	}
	return keys
}()

// keysWith returns the keys that have any of these words in their names.
func keysWith(words ...string) []string {
	return slices.DeleteFunc(slices.Clone(allKeys), func(key string) bool {
		return !slices.ContainsFunc(words, func(word string) bool { return strings.Contains(key, word) })
	})
}

// startingOn returns those of the keys that start on a node, or whose tag does.
func startingOn(node string, keys []string) []string {
	return slices.DeleteFunc(keys, func(key string) bool { return !strings.Contains(key, node) })
}

func initialValue(key string) string {
	if strings.Contains(key, "live") {
		return "<" + key + ">"
	}
	return absent
}
