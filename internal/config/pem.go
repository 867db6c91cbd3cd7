package config

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
)

// How the types of PEM blocks end.
const (
	certificate = "CERTIFICATE"
	privateKey  = "PRIVATE KEY"
)

// readPEM returns a file's blocks of one kind, and nothing else of it.
func (d *draft) readPEM(path, kind string) (string, error) {
	data, err := d.readNamed(path)
	if err != nil {
		return "", err
	}
	blocks, err := pemBlocks(data)
	if err != nil {
		return "", err
	}
	var kept []byte
	for i, b := range blocks {
		switch {
		case !strings.HasSuffix(b.Type, kind):
			continue
		case strings.HasPrefix(b.Type, "ENCRYPTED") || b.Headers["DEK-Info"] != "":
			return "", errors.New("the key has a passphrase: write it without one, with `openssl pkey`")
		case kind == certificate:
			if _, err := x509.ParseCertificate(b.Bytes); err != nil || b.Type != certificate {
				return "", fmt.Errorf("block %d of the file is not a plain X.509 certificate: write it again with `openssl x509`", i+1)
			}
		}
		kept = append(kept, pem.EncodeToMemory(&pem.Block{Type: b.Type, Bytes: b.Bytes})...)
	}
	if kept == nil {
		return "", fmt.Errorf("the file has no line -----BEGIN %s-----: give a PEM file that has", kind)
	}
	return string(kept), nil
}

// pemBlocks forgives what editors and pasting do to the space round a line. It
// does not skip a damaged block, as pem.Decode does: that would drop a CA unseen.
func pemBlocks(data []byte) (blocks []*pem.Block, err error) {
	text, err := plainLines(data)
	if err != nil {
		return nil, err
	}
	var tidy []byte
	for line := range strings.Lines(text) {
		tidy = append(tidy, strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))+"\n"...) // files may have been joined
	}
	for b, rest := pem.Decode(tidy); b != nil; b, rest = pem.Decode(rest) {
		blocks = append(blocks, b)
	}
	if len(blocks) != max(strings.Count(text, "-BEGIN"), strings.Count(text, "-END")) {
		return nil, errors.New("a PEM block in the file is damaged or cut short: copy it again, with -----BEGIN and -----END on lines of their own")
	}
	return blocks, nil
}
