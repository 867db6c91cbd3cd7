package script

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command/reach"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// functionsTTL is how long a proxy goes by the libraries that it has read. One that replaces or
// deletes a library waits as long before it answers, so by then no proxy goes by the old code.
const functionsTTL = 100 * time.Millisecond

// functionSet is the clients' libraries as a node had them at one time. It is never changed.
type functionSet struct {
	asked     time.Time
	libraries []node.Library
	byName    map[string]*reach.Reach // in lower case, and as registered
}

// find returns nil for a function that is not in the set.
func (s *functionSet) find(name []byte) *reach.Reach {
	if s == nil {
		return nil
	}
	if r := s.byName[string(name)]; r != nil {
		return r
	}
	return s.byName[strings.ToLower(string(name))]
}

func (s *functionSet) fresh() bool { return s != nil && time.Since(s.asked) < functionsTTL }

// functionCache holds the latest functionSet.
type functionCache struct {
	latest  atomic.Pointer[functionSet]
	reading sync.Mutex
}

// read returns a fresh set that has the function, if one is named and the nodes have it.
func (f *functionCache) read(ctx context.Context, p *pool.Pool, function string) (*functionSet, error) {
	began := time.Now()
	f.reading.Lock()
	defer f.reading.Unlock()
	old := f.latest.Load()
	if old != nil && began.Sub(old.asked) < functionsTTL && old.find([]byte(function)) != nil {
		return old, nil // another client has had it read meanwhile
	}
	set := &functionSet{asked: time.Now(), byName: map[string]*reach.Reach{}}
	var err error
	if set.libraries, err = readLibraries(ctx, p, function); err != nil {
		return nil, err
	}
	for _, library := range set.libraries {
		for i, r := range old.reachesOf(library) {
			set.byName[library.Functions[i]] = r
			set.byName[strings.ToLower(library.Functions[i])] = r
		}
	}
	f.latest.Store(set)
	return set, nil
}

// reachesOf reads a library's code, unless the set has the same already.
func (s *functionSet) reachesOf(library node.Library) []*reach.Reach {
	if s != nil && slices.ContainsFunc(s.libraries, func(old node.Library) bool { return old.Code == library.Code }) {
		var reaches []*reach.Reach
		for _, name := range library.Functions {
			reaches = append(reaches, s.byName[name])
		}
		return reaches
	}
	return reach.OfLibrary(library.Code, library.Functions)
}
