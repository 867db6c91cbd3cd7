package twem

import (
	"math"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestHashVectors(t *testing.T) {
	apple := map[string]uint32{
		"fnv1a_64": 1488911807, "fnv1_64": 473199127, "fnv1a_32": 280767167, "fnv1_32": 67176023,
		"md5": 3195025439, "crc16": 3662830516, "crc32": 10542, "crc32a": 2838417488,
		"one_at_a_time": 2297466611, "hsieh": 3738850110, "murmur": 4142305122, "jenkins": 1442444624,
	}
	for name, hash := range hashes {
		if got := hash([]byte("apple")); got != apple[name] {
			t.Errorf("%s(apple) = %d, want %d", name, got, apple[name])
		}
	}
	if got := fnv1a64([]byte("é")); got != 3033280513 {
		t.Errorf("fnv1a_64(é) = %d: bytes must be read as signed", got)
	}
}

func TestLocateDoesNotAllocate(t *testing.T) {
	servers, key := []Server{{"a", math.MaxInt32}, {"b", math.MaxInt32}}, []byte("a key of {more than one block}")
	for _, distribution := range []string{"ketama", "modula", "random"} {
		for hash := range hashes {
			ring, err := NewRing(distribution, hash, "{}", servers)
			redistest.Must(t, err)
			if n := testing.AllocsPerRun(10, func() { ring.Locate(key) }); n != 0 {
				t.Errorf("%s with %s allocates %v times", distribution, hash, n)
			}
		}
	}
}

func TestRandomIgnoresKeyAndWeight(t *testing.T) {
	ring, err := NewRing("random", "md5", "", []Server{{"a", 1}, {"b", 1000}})
	redistest.Must(t, err)
	var counts [2]int
	for range 1000 {
		counts[ring.Locate([]byte("k"))]++
	}
	if min(counts[0], counts[1]) < 350 {
		t.Errorf("one key went to the servers %v times", counts)
	}
}

func TestNewRingRefusesBadSettings(t *testing.T) {
	for _, c := range []struct {
		distribution, hash, tag string
		servers                 []Server
	}{
		{"idea", "md5", "", []Server{{"a", 1}}},
		{"ketama", "sha1", "", []Server{{"a", 1}}},
		{"ketama", "md5", "{", []Server{{"a", 1}}},
		{"modula", "md5", "", []Server{{"a", 0}}},
		{"modula", "md5", "", nil},
	} {
		if _, err := NewRing(c.distribution, c.hash, c.tag, c.servers); err == nil {
			t.Errorf("NewRing accepted %v", c)
		}
	}
}

func TestKetamaAloneIsTheDefaultRing(t *testing.T) {
	servers := []Server{{"a", 1}, {"b", 2}, {"c", 1}}
	ring, err := NewRing("ketama", "fnv1a_64", "", servers)
	redistest.Must(t, err)
	ketama := NewKetama(servers)
	for key := []byte{}; len(key) < 100; key = append(key, byte(len(key))) {
		if got, want := ketama.Locate(key), ring.Locate(key); got != want {
			t.Errorf("%q is on %d, want %d", key, got, want)
		}
	}
}
