package buffer

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func randomBytes(r *rand.Rand, most int) []byte {
	data := make([]byte, r.IntN(most+1))
	for i := range data {
		data[i] = byte(r.Uint32())
	}
	return data
}

func TestABufferAgreesWithASliceAndIsAccountedFor(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var a Allocator
	var b Buffer
	var want []byte
	for step := range 5000 {
		n := r.IntN(len(want) + 1)
		switch r.IntN(3) {
		case 0:
			data := randomBytes(r, 500)
			a.Write(&b, data)
			want = append(want, data...)
		case 1:
			a.Consume(&b, n)
			want = want[n:]
		case 2:
			front := a.Cut(&b, n)
			if !bytes.Equal(front.Bytes(), want[:n]) {
				t.Fatalf("step %d: cut other bytes than the first %d", step, n)
			}
			a.Release(&front)
			want = want[n:]
		}
		if !bytes.Equal(b.Bytes(), want) || a.Used() != b.Cap() || len(want) == 0 && b.Cap() > 0 {
			t.Fatalf("step %d: %d bytes in a block of %d, with %d used; want %d bytes", step, b.Len(), b.Cap(), a.Used(), len(want))
		}
	}
}

func TestAChainKeepsItsOrderAcrossBlocks(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	var a Allocator
	var c Chain
	var want, got []byte
	for range 8 {
		data := randomBytes(r, Chunk)
		c.Write(&a, data)
		want = append(want, data...)
	}
	for c.Len() > 0 {
		b := c.Pop()
		got = append(got, b.Bytes()...)
		a.Release(&b)
	}
	if !bytes.Equal(got, want) || a.Used() != 0 {
		t.Errorf("got %d bytes of %d, and %d are still used", len(got), len(want), a.Used())
	}
}

func TestSpareBlocksAreUsedAgainUntilTrimmed(t *testing.T) {
	var a Allocator
	var b Buffer
	cycle := func() {
		a.Reserve(&b, 4096)
		a.Release(&b)
	}
	if allocs := testing.AllocsPerRun(100, cycle); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
	a.Reserve(&b, Huge+1)
	a.Release(&b)
	if first, second := a.Trim(), a.Trim(); first != 4096 || second != 0 {
		t.Errorf("trimmed %d bytes and then %d; a huge block should never have been kept", first, second)
	}
}
