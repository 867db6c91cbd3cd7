package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
)

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s: larger than the limit of %d MiB: is this the configuration file?", path, maxFileSize>>20)
	}
	return data, err
}

// readNamed reads a file that the config names. Its errors leave the name out:
// the secret itself may have been typed in its place.
func (p *parser) readNamed(path string) ([]byte, error) {
	data, err := p.read(path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("cannot read the file: %w", failure.Err)
	} else if err != nil {
		return nil, fmt.Errorf("the file is larger than the limit of %d MiB", maxFileSize>>20)
	}
	return data, nil
}

// normalizeText returns a file with LF line ends. It follows a byte-order mark,
// and guesses no other encoding: a password might depend on it.
func normalizeText(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff")) {
		var err error
		if data, err = xunicode.UTF16(xunicode.BigEndian, xunicode.ExpectBOM).NewDecoder().Bytes(data); err != nil {
			return "", err
		}
	}
	text := strings.TrimPrefix(string(data), "\ufeff")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), nil
}

// decodeText is normalizeText for a file that must be all visible UTF-8.
func decodeText(data []byte) (string, error) {
	text, err := normalizeText(data)
	if err != nil {
		return "", err
	}
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", errorAt(i+1, "neither UTF-8 nor UTF-16 with a byte-order mark: save the file as UTF-8")
		}
		if at := strings.IndexFunc(line, isInvisible); at >= 0 {
			r, _ := utf8.DecodeRuneInString(line[at:])
			return "", errorAt(i+1, "invisible character %U: delete it", r)
		}
	}
	return text, nil
}

func isInvisible(r rune) bool { return unicode.IsControl(r) && r != '\t' || r == '\ufeff' }
