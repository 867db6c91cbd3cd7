package proxy

import (
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
)

const (
	hotSlots   = 128 // a key with over one in this many of the requests is sure to keep its slot
	bigSlots   = 2 * TopKeys
	hotMemory  = 5 * time.Second // in which a count fades to 1/e
	bigMemory  = time.Minute
	minSamples = 3   // of a key, before its rate means anything
	minRate    = 0.1 // requests a second
	keysTaken  = 8   // of one sampled command
	// The gap between samples grows by one with every sampleStep of them, and starts again each second.
	// So a quiet loop sees every command, and one that serves a million a second sees 8,000.
	sampleStep = 32
)

// sampler finds one loop's hottest and biggest keys in fixed memory.
type sampler struct {
	skip  int // commands before the next sample
	gap   int // how many were skipped for it
	taken int // this second

	// Space-Saving (Metwally, Agrawal and El Abbadi): a new key takes over the lowest count.
	hashes [hotSlots]uint64
	counts [hotSlots]float64
	hot    [hotSlots]hotSlot
	span   float64 // the seconds that the counts cover, faded as they are
	faded  time.Duration

	big   [bigSlots]bigSlot
	spare []*keyName
}

// keyName is as much of a key as is shown.
type keyName struct {
	hash   uint64
	length int
	text   [MaxKeyShown]byte
}

type hotSlot struct {
	keyName
	inherited float64 // of its count
	samples   int
}

type bigSlot struct {
	size int
	seen time.Duration
	keyName
}

func (k *keyName) set(key []byte, hash uint64) {
	k.hash, k.length = hash, len(key)
	copy(k.text[:], key)
}

// count takes a command's keys as standing for those of all that were skipped.
// The gaps are random, so that no rhythm in the traffic can hide a key.
func (s *sampler) count(keys [][]byte) {
	weight := float64(s.gap + 1)
	for i := range min(len(keys), keysTaken) {
		if len(keys) <= keysTaken {
			s.add(keys[i], weight)
		} else {
			s.add(keys[rand.IntN(len(keys))], weight*float64(len(keys))/keysTaken)
		}
	}
	s.taken += max(min(len(keys), keysTaken), 1)
	s.gap = rand.IntN(1 + 2*(s.taken/sampleStep))
	s.skip = s.gap
}

func (s *sampler) add(key []byte, weight float64) {
	hash := xxhash.Sum64(key)
	at := slices.Index(s.hashes[:], hash)
	if at < 0 {
		lowest := math.Inf(1)
		for i, count := range &s.counts {
			if count < lowest {
				at, lowest = i, count
			}
		}
		s.hashes[at], s.hot[at].inherited, s.hot[at].samples = hash, lowest, 0
		s.hot[at].set(key, hash)
	}
	s.counts[at] += weight
	s.hot[at].samples++
}

// name copies a key, to be given to weigh.
func (s *sampler) name(key []byte) (k *keyName) {
	if last := len(s.spare) - 1; last >= 0 {
		k, s.spare = s.spare[last], s.spare[:last]
	} else {
		k = &keyName{}
	}
	k.set(key, xxhash.Sum64(key))
	return k
}

// weigh notes the size of a command or a reply, and takes k back.
func (s *sampler) weigh(k *keyName, size int, now time.Duration) {
	slot := &s.big[0]
	for i := range s.big {
		if b := &s.big[i]; b.hash == k.hash {
			slot = b
			break
		} else if b.size < slot.size {
			slot = b
		}
	}
	if size >= slot.size {
		slot.size, slot.seen, slot.keyName = size, now, *k
	}
	s.spare = append(s.spare, k)
}

// fade is called about once a second.
func (s *sampler) fade(now time.Duration) {
	elapsed := (now - s.faded).Seconds()
	kept := math.Exp(-elapsed / hotMemory.Seconds())
	for i := range s.counts {
		s.counts[i] *= kept
		s.hot[i].inherited *= kept
	}
	for i := range s.big {
		if now-s.big[i].seen > bigMemory {
			s.big[i].size = 0
		}
	}
	s.span, s.faded, s.taken, s.spare = (s.span+elapsed)*kept, now, 0, nil
	s.gap, s.skip = s.gap-s.skip, 0 // or a loop that has gone quiet would go on skipping
}

// hottest yields keys and their requests a second.
func (s *sampler) hottest(now time.Duration) iter.Seq2[*keyName, float64] {
	seconds := max(s.span+(now-s.faded).Seconds(), 1)
	return func(yield func(*keyName, float64) bool) {
		for i := range s.hot {
			h := &s.hot[i]
			if rate := (s.counts[i] - h.inherited) / seconds; h.samples >= minSamples && rate >= minRate && !yield(&h.keyName, rate) {
				return
			}
		}
	}
}

// biggest yields keys and their bytes.
func (s *sampler) biggest() iter.Seq2[*keyName, int] {
	return func(yield func(*keyName, int) bool) {
		for i := range s.big {
			if b := &s.big[i]; b.size > 0 && !yield(&b.keyName, b.size) {
				return
			}
		}
	}
}
