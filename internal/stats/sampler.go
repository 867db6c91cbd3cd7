package stats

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

// Sampler finds one loop's hottest and biggest keys in fixed memory.
type Sampler struct {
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
	spare []*Sample
}

// keyName is as much of a key as is shown.
type keyName struct {
	hash   uint64
	length int
	text   [MaxKeyShown]byte
}

// Sample is a key whose command is on its way, so that its reply can be weighed.
type Sample struct {
	keyName
	request int // bytes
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
	k.hash = hash
	k.length = len(key)
	copy(k.text[:], key)
}

// Due counts one command, and reports whether its keys are to be given to Count.
func (s *Sampler) Due() bool {
	s.skip--
	return s.skip < 0
}

// Count takes a command's keys as standing for those of all that were skipped.
// The gaps are random, so that no rhythm in the traffic can hide a key.
func (s *Sampler) Count(keys [][]byte) {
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

func (s *Sampler) add(key []byte, weight float64) {
	hash := xxhash.Sum64(key)
	at := slices.Index(s.hashes[:], hash)
	if at < 0 {
		lowest := math.Inf(1)
		for i, count := range &s.counts {
			if count < lowest {
				at, lowest = i, count
			}
		}
		s.hashes[at] = hash
		s.hot[at].inherited = lowest
		s.hot[at].samples = 0
		s.hot[at].set(key, hash)
	}
	s.counts[at] += weight
	s.hot[at].samples++
}

// Begin copies the key of a command of so many bytes, to be given to Weigh.
func (s *Sampler) Begin(key []byte, request int) (k *Sample) {
	if last := len(s.spare) - 1; last >= 0 {
		k = s.spare[last]
		s.spare = s.spare[:last]
	} else {
		k = &Sample{}
	}
	k.set(key, xxhash.Sum64(key))
	k.request = request
	return k
}

// Weigh notes the larger of a command and its reply, and takes k back.
func (s *Sampler) Weigh(k *Sample, reply int, now time.Duration) {
	size := max(k.request, reply)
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
		*slot = bigSlot{size, now, k.keyName}
	}
	s.spare = append(s.spare, k)
}

// Fade makes older samples count for less. It is called about once a second.
func (s *Sampler) Fade(now time.Duration) {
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
	s.span = (s.span + elapsed) * kept
	s.faded = now
	s.taken = 0
	s.spare = nil
	// The next command is sampled, or a loop that has gone quiet would go on skipping.
	s.gap -= s.skip
	s.skip = 0
}

// hottest yields keys and their requests a second.
func (s *Sampler) hottest(now time.Duration) iter.Seq2[*keyName, float64] {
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
func (s *Sampler) biggest() iter.Seq2[*keyName, int] {
	return func(yield func(*keyName, int) bool) {
		for i := range s.big {
			if b := &s.big[i]; b.size > 0 && !yield(&b.keyName, b.size) {
				return
			}
		}
	}
}
