package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v3"
)

const maxPassword = 4096 // bytes, from the environment or a file

// Passwords kept elsewhere have keys of their own, since any text is a valid
// redis_auth to twemproxy. Errors here name neither variable nor file: the
// password itself may have been typed in their place.

// A secret is a password, and the key that gave it.
type secret struct{ key, password string }

// A source returns the password that a key's value points to.
type source func(d *draft, value string) (string, error)

func literal(_ *draft, password string) (string, error) { return password, nil }

func fromEnvironment(_ *draft, variable string) (string, error) {
	text, ok := os.LookupEnv(variable)
	if !ok {
		return "", errors.New("no such environment variable: give its name, without $, and export it")
	}
	return onePassword(text)
}

func fromFile(d *draft, path string) (string, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(d.dir, path)
	}
	data, err := readFile(path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return "", fmt.Errorf("cannot read the file: %w", failure.Err)
	}
	text, undecodable := decodeText(data)
	if err != nil || undecodable != nil {
		return "", errors.New("want a text file that holds the password alone")
	}
	return onePassword(text)
}

func onePassword(text string) (string, error) {
	text = strings.TrimRight(text, "\r\n")
	if text == "" || len(text) > maxPassword || strings.ContainsAny(text, "\r\n") {
		return "", fmt.Errorf("want the password alone there, as one line of 1 to %d bytes", maxPassword)
	}
	return text, nil
}

// password makes the setting of one of the keys that fill a secret.
func password(read source, of func(*draft) *secret) setting {
	return func(d *draft, n *yaml.Node) error {
		s := of(d)
		if s.key != "" {
			return fmt.Errorf("%s on line %d gives this password too: keep one of them", s.key, d.lines[s.key])
		}
		text, err := scalar(n)
		if err == nil {
			s.key = d.key
			s.password, err = read(d, text)
		}
		return err
	}
}

func nodesSecret(d *draft) *secret     { return &d.nodesSecret }
func directorySecret(d *draft) *secret { return &d.directorySecret }

// withPassword puts the password of the directory's master into its URL.
func withPassword(directory, password string) (string, error) {
	u, err := url.Parse(directory)
	if err != nil {
		return "", errors.New("the directory is not a URL")
	}
	_, taken := u.User.Password()
	if query := u.Query(); u.Scheme == "redis+sentinel" {
		taken = query.Has("password")
		query.Set("password", password)
		u.RawQuery = query.Encode()
	} else {
		u.User = url.UserPassword(u.User.Username(), password)
	}
	if taken {
		return "", errors.New("the directory's URL has a password too: keep one of them")
	}
	return u.String(), nil
}
