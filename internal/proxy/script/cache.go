package script

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ideaproxy/ideaproxy/internal/command/reach"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// maxScripts is how many scripts a proxy remembers, and how many it spreads from EVAL.
// Later ones reach only the node that runs them, and push others out of memory.
const maxScripts = 10_000

type digest [sha1.Size]byte

// parseDigest reads a script's SHA-1, in either case.
func parseDigest(text []byte) (d digest, ok bool) {
	if len(text) != hex.EncodedLen(len(d)) {
		return d, false
	}
	_, err := hex.Decode(d[:], text)
	return d, err == nil
}

// script is one that this proxy has read.
type script struct {
	reach *reach.Reach
	hash  uint64 // of its source; faster than SHA-1
	// spread says that it has been sent to every node. Clients count on an
	// EVAL making EVALSHA work, whatever its keys and wherever they move.
	spread bool
}

// scriptCache is the scripts that a proxy has read.
type scriptCache struct {
	mu       sync.RWMutex
	bySource map[uint64]*script
	byDigest map[digest]*script
	fetching sync.Mutex // one read of the directory's scripts at a time
}

// find returns the script with this source, or nil.
func (s *scriptCache) find(source []byte) *script {
	hash := xxhash.Sum64(source)
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.bySource[hash]
}

func (s *scriptCache) findDigest(d digest) *script {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byDigest[d]
}

func (s *scriptCache) size() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.byDigest)
}

func (s *scriptCache) full() bool { return s.size() >= maxScripts }

// add reads a script, which may take a while.
func (s *scriptCache) add(source string, spread bool) {
	added := &script{reach.OfScript(source), xxhash.Sum64String(source), spread}
	d := digest(sha1.Sum([]byte(source)))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byDigest == nil {
		s.bySource = map[uint64]*script{}
		s.byDigest = map[digest]*script{}
	}
	if len(s.byDigest) >= maxScripts && s.byDigest[d] == nil {
		for victim, old := range s.byDigest { // a map's order makes it a random one
			delete(s.byDigest, victim)
			delete(s.bySource, old.hash)
			break
		}
	}
	s.bySource[added.hash] = added
	s.byDigest[d] = added
}

func (s *scriptCache) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bySource = nil
	s.byDigest = nil
}

// fetch looks in the directory for scripts that were loaded through other proxies.
// It reads others too while the cache is nearly empty, since their turn will come.
func (s *scriptCache) fetch(ctx context.Context, p *pool.Pool, wanted []digest) {
	s.fetching.Lock()
	defer s.fetching.Unlock()
	if !slices.ContainsFunc(wanted, func(d digest) bool { return s.findDigest(d) == nil }) {
		return
	}
	for _, source := range savedScripts(ctx, p) {
		d := digest(sha1.Sum([]byte(source)))
		if s.findDigest(d) == nil && (slices.Contains(wanted, d) || s.size() < maxScripts/10) {
			s.add(source, false)
		}
	}
}

// exist is SCRIPT EXISTS. A script counts only if EVALSHA would run it, for which this proxy needs its source.
func (s *scriptCache) exist(ctx context.Context, p *pool.Pool, shas []string) ([]bool, error) {
	have, err := haveScripts(ctx, p, shas)
	digests := make([]digest, len(have))
	var onNodes []digest
	for i := range have {
		digests[i], _ = parseDigest([]byte(shas[i]))
		if have[i] {
			onNodes = append(onNodes, digests[i])
		}
	}
	if len(onNodes) > 0 {
		s.fetch(ctx, p, onNodes)
	}
	for i, d := range digests {
		have[i] = have[i] && (s.findDigest(d) != nil || p.IsRing())
	}
	return have, err
}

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
