package script

import (
	"encoding/binary"
	"errors"
	"hash/crc64"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// The payload of FUNCTION DUMP is, in RDB's encoding, an opcode and a string of
// code for each library. Two bytes of version and eight of checksum follow.
const (
	opcodeLibrary  = 245
	versionSize    = 2
	checksumSize   = 8
	encodingLZF    = 0xc3
	encoding32Bits = 0x80
)

// maxShebang is how much of a library's code is searched for its name.
const maxShebang = 4096

var (
	errChecksum = errors.New("the payload's checksum is wrong")
	errPayload  = errors.New("the payload is not a list of function libraries that ideaproxy can read")
	errShebang  = errors.New("a library's first line must be at most 4096 bytes")
)

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

// checksum is Redis's CRC-64, which unlike Go's does not invert its start and its result.
func checksum(data []byte) uint64 { return ^crc64.Update(^uint64(0), jones, data) }

// dumpedLibrary is one library of a payload.
type dumpedLibrary struct {
	name    string
	encoded []byte
}

func parsePayload(payload []byte) (libraries []dumpedLibrary, err error) {
	end := len(payload) - checksumSize
	if end < versionSize || checksum(payload[:end]) != binary.LittleEndian.Uint64(payload[end:]) {
		return nil, errChecksum
	}
	for rest := payload[:end-versionSize]; len(rest) > 0; {
		head, after, ok := cutString(rest[1:])
		if !ok || rest[0] != opcodeLibrary {
			return nil, errPayload
		}
		name, err := libraryName(string(head))
		if err != nil {
			return nil, err
		}
		libraries = append(libraries, dumpedLibrary{name, rest[:len(rest)-len(after)]})
		rest = after
	}
	return libraries, nil
}

// withoutSeals returns a payload of FUNCTION DUMP without the libraries that are the proxy's own.
func withoutSeals(payload []byte) ([]byte, error) {
	libraries, err := parsePayload(payload)
	if err != nil {
		return nil, err
	}
	var kept []byte
	for _, library := range libraries {
		if !node.IsSealName(library.name) {
			kept = append(kept, library.encoded...)
		}
	}
	kept = append(kept, payload[len(payload)-checksumSize-versionSize:][:versionSize]...)
	return binary.LittleEndian.AppendUint64(kept, checksum(kept)), nil
}

// cutString reads a string, and returns at least its first maxShebang+1 bytes.
func cutString(data []byte) (head, rest []byte, ok bool) {
	compressed := len(data) > 0 && data[0] == encodingLZF
	if compressed {
		data = data[1:]
	}
	size, data, ok := cutLength(data)
	if ok && compressed {
		_, data, ok = cutLength(data) // the size once expanded
	}
	if !ok || size > uint64(len(data)) {
		return nil, nil, false
	}
	head = data[:size]
	if compressed {
		head, ok = expandLZF(head, maxShebang+1)
	}
	return head[:min(len(head), maxShebang+1)], data[size:], ok
}

func cutLength(data []byte) (n uint64, rest []byte, ok bool) {
	switch {
	case len(data) >= 1 && data[0]>>6 == 0:
		return uint64(data[0]), data[1:], true
	case len(data) >= 2 && data[0]>>6 == 1:
		return uint64(binary.BigEndian.Uint16(data) & 0x3fff), data[2:], true
	case len(data) >= 5 && data[0] == encoding32Bits:
		return uint64(binary.BigEndian.Uint32(data[1:])), data[5:], true
	}
	return 0, nil, false
}

// expandLZF decompresses until it has enough. The top three bits of each control byte are 0 before
// literal bytes, or else the length of a copy from the output, where 7 means that a byte adds to it.
func expandLZF(in []byte, enough int) (out []byte, ok bool) {
	for len(in) > 0 && len(out) < enough {
		length, low := int(in[0]>>5), int(in[0]&0x1f)
		in = in[1:]
		if length == 0 {
			if low >= len(in) {
				return nil, false
			}
			out = append(out, in[:low+1]...)
			in = in[low+1:]
			continue
		}
		if length == 7 && len(in) > 0 {
			length += int(in[0])
			in = in[1:]
		}
		if len(in) == 0 {
			return nil, false
		}
		distance := low<<8 + int(in[0]) + 1
		in = in[1:]
		if distance > len(out) {
			return nil, false
		}
		for range length + 2 {
			out = append(out, out[len(out)-distance])
		}
	}
	return out, true
}

// libraryName reads a first line such as "#!lua name=mylib", whose words may be
// quoted like those of an inline command. It is empty if there is none, which Redis refuses.
func libraryName(code string) (string, error) {
	if !strings.HasPrefix(code, "#!") {
		return "", nil
	}
	line, _, _ := strings.Cut(code, "\n")
	if len(line) > maxShebang {
		return "", errShebang
	}
	var parser resp.Parser
	var words resp.Command
	if size, _ := parser.Parse([]byte(line+"\n"), &words); size == 0 {
		return "", nil
	}
	for _, word := range words.Args {
		if key, name, _ := strings.Cut(string(word), "="); strings.EqualFold(key, "name") {
			return name, nil
		}
	}
	return "", nil
}
