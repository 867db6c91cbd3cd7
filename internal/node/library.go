package node

import (
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// SealPrefix starts the names of the function libraries that hold a pool's seal.
// They are the proxy's own, and clients neither see nor change them.
const SealPrefix = "ideaproxy_seal_"

// IsSealName reports whether a library's or a function's name is one of the proxy's own. It ignores case, as FCALL does.
func IsSealName(name string) bool {
	return len(name) >= len(SealPrefix) && strings.EqualFold(name[:len(SealPrefix)], SealPrefix)
}

// Library is a function library, as FUNCTION LIST gives it.
type Library struct {
	Name, Engine, Code string
	Functions          []string
}

// IsSeal reports whether the library is part of some pool's seal.
func (l Library) IsSeal() bool { return IsSealName(l.Name) }

// Libraries returns the node's libraries whose names match a glob.
func (c *Conn) Libraries(pattern string) ([]Library, error) {
	list, err := c.Do("FUNCTION", "LIST", "LIBRARYNAME", pattern, "WITHCODE")
	return ParseLibraries(list), err
}

// ParseLibraries reads a reply to FUNCTION LIST WITHCODE.
func ParseLibraries(list resp.Value) (libraries []Library) {
	for _, entry := range list.Elems {
		library := Library{
			Name:   string(entry.Field("library_name").Text),
			Engine: string(entry.Field("engine").Text),
			Code:   string(entry.Field("library_code").Text),
		}
		for _, function := range entry.Field("functions").Elems {
			library.Functions = append(library.Functions, string(function.Field("name").Text))
		}
		libraries = append(libraries, library)
	}
	return libraries
}

// LoadLibrary loads a library, in place of any that has its name.
func (c *Conn) LoadLibrary(code string) error {
	_, err := c.Do("FUNCTION", "LOAD", "REPLACE", code)
	return err
}

// LoadLibraries is LoadLibrary for several at once. If the node takes no writes, it loads none.
func (c *Conn) LoadLibraries(codes []string) error {
	if len(codes) == 1 {
		return c.LoadLibrary(codes[0])
	}
	c.Send("MULTI")
	for _, code := range codes {
		c.Send("FUNCTION", "LOAD", "REPLACE", code)
	}
	c.Send("EXEC")
	replies, err := c.ReceiveN(len(codes) + 2)
	if err != nil {
		return err
	}
	for _, loaded := range replies[len(replies)-1].Elems {
		if loaded.Kind == '-' {
			return Error(loaded.Text)
		}
	}
	return nil
}

// DeleteLibrary deletes a library. A node that is full allows it, though it loads none.
func (c *Conn) DeleteLibrary(name string) error {
	_, err := c.Do("FUNCTION", "DELETE", name)
	return err
}
