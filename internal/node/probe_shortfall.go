package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// shortfall is what a probe found missing, grouped by cure.
type shortfall struct {
	oldServer  string   // its description, if it is too old
	denied     []string // commands that the user's ACL forbids
	unknown    []string // commands that were renamed or removed
	keysDenied bool
}

// note records a command's answer. Errors about the server's state or the arguments show nothing missing.
func (s *shortfall) note(command string, answer error) {
	if answer == nil {
		return
	}
	text := answer.Error()
	switch {
	case IsUnknown(answer), HasCode(answer, "NOPROTO"):
		curedByUpgrade := s.oldServer != "" && strings.HasPrefix(command, "FUNCTION ")
		if !curedByUpgrade && !s.has(command) {
			s.unknown = append(s.unknown, command)
		}
	case !strings.Contains(text, "NOPERM "): // a forbidden EXEC has it after EXECABORT
	case strings.Contains(text, "permissions to access"):
		s.keysDenied = true
	case !s.has(command):
		s.denied = append(s.denied, command)
	}
}

func (s *shortfall) has(command string) bool {
	return slices.Contains(s.denied, command) || slices.Contains(s.unknown, command)
}

// err returns nil if nothing is missing.
func (s *shortfall) err() error {
	var faults []string
	if s.oldServer != "" {
		faults = append(faults, fmt.Sprintf("it is %s (upgrade it to Redis 7.0 or later)", s.oldServer))
	}
	if len(s.unknown) > 0 {
		faults = append(faults, fmt.Sprintf("it lacks %s (remove the rename-command from its config, or ask its provider to allow that)",
			strings.Join(s.unknown, ", ")))
	}
	if len(s.denied) > 0 {
		faults = append(faults, fmt.Sprintf("it forbids %s (give the proxy's user %s with ACL SETUSER)",
			strings.Join(s.denied, ", "), aclRights(s.denied)))
	}
	if s.keysDenied {
		faults = append(faults, `it forbids keys that start with "ideaproxy:{" (give the proxy's user ~ideaproxy:{* with ACL SETUSER)`)
	}
	if len(faults) == 0 {
		return nil
	}
	return unfitError{errors.New(strings.Join(faults, "; "))}
}

func aclRights(commands []string) string {
	rights := make([]string, len(commands))
	for i, command := range commands {
		rights[i] = "+" + strings.ToLower(strings.ReplaceAll(command, " ", "|"))
	}
	return strings.Join(rights, " ")
}
