package script

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

func FuzzAPayloadWithoutSealsHasNone(f *testing.F) {
	f.Add([]byte("\xf5\x0d#!lua name=a\n\xf5\x1c#!lua name=ideaproxy_seal_a\n"))
	f.Add([]byte("\xf5\xc3\x11\x20\x0b#!lua name=a\xe0\x05\x00\x00"))
	f.Add([]byte("\xf5\xc3\x02\x05\x20\x09"))
	f.Add([]byte("\xf5\x80\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, body []byte) {
		payload := append(bytes.Clone(body), 10, 0)
		payload = binary.LittleEndian.AppendUint64(payload, checksum(payload))
		kept, err := withoutSeals(payload)
		if err != nil {
			return
		}
		libraries, err := parsePayload(kept)
		if err != nil {
			t.Fatal(err)
		}
		for _, library := range libraries {
			if node.IsSealName(library.name) {
				t.Errorf("%s is left", library.name)
			}
		}
	})
}
