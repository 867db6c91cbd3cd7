package resp

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// transcript parses a stream that arrives step bytes at a time, into a buffer that moves.
func transcript(stream []byte, step int) (out []string) {
	var p Parser
	var cmd Command
	var buf []byte
	for piece := range slices.Chunk(stream, step) {
		for buf = slices.Concat(buf, piece); ; {
			n, err := p.Parse(buf, &cmd)
			if err != nil {
				return append(out, err.Error())
			}
			if n == 0 {
				break
			}
			if len(cmd.Args) > 0 && !bytes.Equal(cmd.Frame, AppendCommand(nil, cmd.Args...)) {
				panic(fmt.Sprintf("frame %q is not %q", cmd.Frame, cmd.Args))
			}
			out, buf = append(out, fmt.Sprintf("%q", cmd.Args)), buf[n:]
		}
	}
	return out
}

var requests = map[string]string{
	"*2\r\n$3\r\nGET\r\n$0\r\n\r\n*1\r\n$2\r\n\r\n\r\n": `["GET" ""] ["\r\n"]`,
	"*0\r\n*-5\r\n \r\nPING\n":                          `[] [] [] ["PING"]`,
	`a "b\x41\n" 'c\'d' e"f g"` + "\r\n":                `["a" "bA\n" "c'd" "ef g"]`,
	"*2\r\n$3\r\nGET\r\n$9\r\nshort":                    ``,
	"*1\r\n$536870912\r\n":                              ``,
	"*1\r\n$536870913\r\n":                              `Protocol error: invalid bulk length`,
	"*1\r\n$01\r\na\r\n":                                `Protocol error: invalid bulk length`,
	"*1\r\n$-0\r\n\r\n":                                 `Protocol error: invalid bulk length`,
	"*18446744073709551617\r\n":                         `Protocol error: invalid multibulk length`,
	"*8388609\r\n":                                      `Protocol error: invalid multibulk length`,
	"*1\r\n:1\r\n":                                      `Protocol error: expected '$', got ':'`,
	"*1\r\n$1\r\nabc":                                   `Protocol error: invalid CRLF in request`,
	"a \"b\n":                                           `Protocol error: unbalanced quotes in request`,
}

func TestParse(t *testing.T) {
	for stream, want := range requests {
		for step := 1; step <= len(stream); step++ {
			if got := strings.Join(transcript([]byte(stream), step), " "); got != want {
				t.Errorf("%q in steps of %d: got %s, want %s", stream, step, got, want)
			}
		}
	}
}

func TestParseDoesNotAllocate(t *testing.T) {
	var p Parser
	var cmd Command
	frame := AppendCommand(nil, "SET", "key", "value")
	if allocs := testing.AllocsPerRun(100, func() { _, _ = p.Parse(frame, &cmd) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func FuzzParse(f *testing.F) {
	for stream := range requests {
		f.Add([]byte(stream), uint8(0))
	}
	f.Fuzz(func(t *testing.T, stream []byte, step uint8) {
		whole, pieces := transcript(stream, len(stream)+1), transcript(stream, int(step)+1)
		if !slices.Equal(whole, pieces) {
			t.Errorf("whole %q, in pieces %q", whole, pieces)
		}
	})
}

var replies = []string{
	"+OK\r\n", "-ERR no\r\n", ":-9223372036854775808\r\n", "$-1\r\n", "*-1\r\n", "$0\r\n\r\n", "$4\r\n*1\r\n\r\n", "*0\r\n",
	"*3\r\n*1\r\n$1\r\na\r\n:1\r\n*-1\r\n", "_\r\n", ",1.5\r\n", "#t\r\n", "(12345678901234567890123\r\n",
	"=7\r\ntxt:abc\r\n", "%1\r\n+k\r\n~2\r\n:1\r\n:2\r\n", ">2\r\n+a\r\n+b\r\n",
}

func TestScanFindsTheEndOfEachReply(t *testing.T) {
	var s Scanner
	for _, reply := range replies {
		for have := range len(reply) {
			if n, err := s.Scan([]byte(reply[:have])); n != 0 || err != nil {
				t.Fatalf("%q: %d, %v", reply[:have], n, err)
			}
		}
		if n, err := s.Scan([]byte(reply + "+next\r\n")); n != len(reply) {
			t.Fatalf("%q: %d, %v", reply, n, err)
		}
	}
}

func TestDecode(t *testing.T) {
	v, err := Decode([]byte("*4\r\n$0\r\n\r\n$-1\r\n:-7\r\n%1\r\n+k\r\n$1\r\nv\r\n"))
	if err != nil || v.Elems[0].Null() || !v.Elems[1].Null() || v.Elems[2].Int != -7 || string(v.Elems[3].Elems[1].Text) != "v" {
		t.Errorf("%+v, %v", v, err)
	}
	if _, err := Decode([]byte(strings.Repeat("*1\r\n", 100) + ":1\r\n")); err == nil {
		t.Error("no limit on depth")
	}
}

// skip scans the start of a reply, skips the rest a byte at a time, and returns its length.
func skip(stream []byte, scanned int) (dropped int, err error) {
	var s Scanner
	if n, err := s.Scan(stream[:scanned]); n > 0 || err != nil {
		return n, err
	}
	for have := scanned; have <= len(stream); have++ {
		n, done, err := s.Skip(stream[dropped:have])
		if dropped += n; done {
			return dropped, nil
		} else if err != nil {
			return 0, err
		}
	}
	return 0, nil
}

var badReplies = []string{
	"?\r\n", "+a\n", "$-2\r\n", "$x\r\n", "$4294967295\r\nshort", "$4294967296\r\n", "%4294967295\r\n", "*2\r\n:1\r\n", strings.Repeat("*1\r\n", 40) + "_\r\n",
}

func FuzzScan(f *testing.F) {
	for _, reply := range slices.Concat(replies, badReplies) {
		f.Add([]byte(reply))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		var whole, pieces Scanner
		want, wantErr := whole.Scan(stream)
		got, err := 0, error(nil)
		for have := 0; have <= len(stream) && got == 0 && err == nil; have++ {
			got, err = pieces.Scan(stream[:have])
		}
		if got != want || (err == nil) != (wantErr == nil) {
			t.Errorf("whole %d, %v; in pieces %d, %v", want, wantErr, got, err)
		}
		for scanned := range min(len(stream), 40) { // Skip takes over at any point
			if got, err := skip(stream, scanned); got != want || (err == nil) != (wantErr == nil) {
				t.Errorf("whole %d, %v; skipped from %d, %d, %v", want, wantErr, scanned, got, err)
			}
		}
		if _, err := Decode(stream); err == nil && want == 0 {
			t.Error("decoded what is not a reply")
		}
	})
}

func TestAnErrorStaysOneLine(t *testing.T) {
	if got := string(AppendError(nil, "ERR a\r\n+OK")); got != "-ERR a  +OK\r\n" {
		t.Errorf("%q", got)
	}
}

func TestNumberAgreesWithStrconvOnEveryShortLine(t *testing.T) {
	const alphabet = "-019:\r\n"
	var try func(line string)
	try = func(line string) {
		digits, _, ended := strings.Cut(line, "\r\n")
		want, err := strconv.ParseInt(digits, 10, 64)
		valid := ended && err == nil && strconv.FormatInt(want, 10) == digits
		if got, next, ok := number([]byte(line), 0); ok != valid || ok && (got != want || next != len(digits)+2) {
			t.Fatalf("%q: got %d, %d, %v", line, got, next, ok)
		}
		for i := 0; len(line) < 6 && i < len(alphabet); i++ {
			try(line + alphabet[i:i+1])
		}
	}
	try("")
}
