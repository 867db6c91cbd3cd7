package node

import "strings"

// SealPrefix starts the names of the function libraries that hold a pool's seal.
// They are the proxy's own, and clients neither see nor change them.
const SealPrefix = "ideaproxy_seal_"

// Library is a function library, as FUNCTION LIST gives it.
type Library struct {
	Name, Code string
}

// IsSeal reports whether the library is part of some pool's seal.
func (l Library) IsSeal() bool { return strings.HasPrefix(l.Name, SealPrefix) }

// Libraries returns the node's libraries whose names match a glob.
func (c *Conn) Libraries(pattern string) ([]Library, error) {
	list, err := c.Do("FUNCTION", "LIST", "LIBRARYNAME", pattern, "WITHCODE")
	libraries := make([]Library, len(list.Elems))
	for i, entry := range list.Elems {
		for at := 1; at < len(entry.Elems); at += 2 {
			switch value := string(entry.Elems[at].Text); string(entry.Elems[at-1].Text) {
			case "library_name":
				libraries[i].Name = value
			case "library_code":
				libraries[i].Code = value
			}
		}
	}
	return libraries, err
}

// LoadLibrary loads a library, in place of any that has its name.
func (c *Conn) LoadLibrary(code string) error {
	_, err := c.Do("FUNCTION", "LOAD", "REPLACE", code)
	return err
}

// DeleteLibrary deletes a library. A node that is full allows it, though it loads none.
func (c *Conn) DeleteLibrary(name string) error {
	_, err := c.Do("FUNCTION", "DELETE", name)
	return err
}
