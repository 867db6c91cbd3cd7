package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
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

func fromEnvironment(d *draft, variable string) (string, error) {
	text, ok := os.LookupEnv(variable)
	if !ok {
		return "", errors.New("no such environment variable: give its name, without $, and export it")
	}
	return d.singleLinePassword(text)
}

func fromFile(d *draft, path string) (string, error) {
	data, err := d.readNamed(path)
	if err != nil {
		return "", err
	}
	text, err := decodeText(data)
	if err != nil {
		return "", errors.New("want a text file in UTF-8 that holds the password alone")
	}
	return d.singleLinePassword(text)
}

func (d *draft) singleLinePassword(text string) (string, error) {
	text, rest, _ := strings.Cut(strings.ReplaceAll(text, "\r", "\n"), "\n")
	if text == "" || len(text) > maxPassword || strings.TrimSpace(rest) != "" {
		return "", fmt.Errorf("want the password alone there, as one line of 1 to %d bytes", maxPassword)
	}
	if text != strings.TrimSpace(text) {
		d.warn(d.lines[d.key], "%s: the password starts or ends with white space, which counts as part of it", d.key)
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

func sharedSecret(d *draft) *secret    { return &d.sharedSecret }
func clientSecret(d *draft) *secret    { return &d.clientSecret }
func nodeSecret(d *draft) *secret      { return &d.nodeSecret }
func sentinelSecret(d *draft) *secret  { return &d.sentinelSecret }
func directorySecret(d *draft) *secret { return &d.directorySecret }

// Login is a user and its password. An empty user is Redis's default one.
type Login struct{ User, Password string }

// ForClients returns the login that clients must give. Without a password they need none.
func (p *Pool) ForClients() Login {
	return Login{cmp.Or(p.ClientLogin.User, "default"), cmp.Or(p.ClientLogin.Password, p.RedisAuth)}
}

// ForNodes returns the login that the proxy gives to the nodes.
func (p *Pool) ForNodes() Login {
	return Login{p.NodeLogin.User, cmp.Or(p.NodeLogin.Password, p.RedisAuth)}
}

func userName(text string) (string, error) {
	if !isWord(text) {
		return "", fmt.Errorf("want a name of at most %d bytes, printable and without spaces", maxNameLen)
	}
	return text, nil
}

// setLogins takes the passwords, once all keys are read.
func (d *draft) setLogins() error {
	d.RedisAuth = d.sharedSecret.password
	d.ClientLogin.Password = d.clientSecret.password
	d.NodeLogin.Password = d.nodeSecret.password
	d.SentinelLogin.Password = d.sentinelSecret.password
	for _, l := range []struct {
		who   string
		login Login
	}{{"client", d.ForClients()}, {"node", d.ForNodes()}, {"sentinel", d.SentinelLogin}} {
		if line := d.lines[l.who+"_user"]; line > 0 && l.login.Password == "" {
			return errorAt(line, "%s_user: has no password: add %[1]s_password, %[1]s_password_env or %[1]s_password_file", l.who)
		}
	}
	return nil
}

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
