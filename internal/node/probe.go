package node

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// ErrUnfit matches the refusal of a server that cannot be a node as it is set
// up. Trying again does not help until an operator has changed it.
var ErrUnfit = errors.New("the server is unfit to be a node")

// unfitError makes an error match ErrUnfit, and keeps its words.
type unfitError struct{ error }

func (e unfitError) Unwrap() []error { return []error{e.error, ErrUnfit} }

// serverMode reads a field that Valkey has renamed.
func serverMode(info Info) string {
	return cmp.Or(info.Field("server_mode"), info.Field("redis_mode"))
}

func describeServer(info Info) string {
	if version := info.Field("valkey_version"); version != "" {
		return "Valkey " + version
	}
	return "Redis " + cmp.Or(info.Field("redis_version"), "of an unknown version")
}

// majorMinor returns the major and minor parts of Version, or zeros.
func (c *Conn) majorMinor() []int {
	var major, minor int
	_, _ = fmt.Sscanf(c.Version, "%d.%d", &major, &minor)
	return []int{major, minor}
}

// AtLeast reports whether the server is, or is compatible with, this version of Redis or a later one.
func (c *Conn) AtLeast(major, minor int) bool {
	return slices.Compare(c.majorMinor(), []int{major, minor}) >= 0
}

// CompareVersion orders the older server first.
func (c *Conn) CompareVersion(other *Conn) int {
	return slices.Compare(c.majorMinor(), other.majorMinor())
}

// UnusedKey returns a name that no key has, among those that Probe checks the right to use.
func UnusedKey() string { return "ideaproxy:{" + rand.Text() + "}:probe" }

// Probe refuses a server that lacks something that a pool with a directory
// needs, naming all that is missing and the remedies. The refusal matches ErrUnfit.
// It changes nothing. A server checks a command's name and the user's rights
// before its own state, so one that is full, loading, busy or read-only passes.
func (c *Conn) Probe() error {
	var missing probeFindings
	if !c.AtLeast(7, 0) {
		missing.oldServer = c.Server
	}
	key := UnusedKey()
	// These cannot be queued. Outside a transaction the last two are harmless errors.
	err := c.runTrials(&missing, []trial{{"WATCH", []string{key}}, {"EXEC", nil}, {"DISCARD", nil}})
	if err != nil {
		return err
	}
	canLeave := !missing.has("DISCARD")

	// Queued commands are checked but never run, so they leave no errors in the server's statistics.
	trials := commandTrials(key)
	if canLeave {
		trials = slices.Concat([]trial{{"MULTI", nil}}, trials, []trial{{"DISCARD", nil}})
	} else {
		trials = append(trials, trial{"MULTI", nil})
		defer c.Close() // there is no way out of the transaction
	}
	if err := c.runTrials(&missing, trials); err != nil {
		return err
	}
	return missing.err()
}

// trial is a harmless call that shows whether the server has a command, and allows it.
type trial struct {
	command string // with its subcommand
	args    []string
}

// commandTrials change nothing even if they run, as they do where MULTI is
// missing: each names something that does not exist, or has a bad argument.
func commandTrials(key string) []trial {
	nobody := strconv.FormatInt(math.MaxInt64, 10)
	const invalid = "not valid"
	return []trial{
		{"HELLO", []string{"3", invalid}},
		{"CLIENT SETNAME", []string{invalid}},
		{"CLIENT ID", nil},
		{"CLIENT LIST", []string{"ID", nobody}},
		{"CLIENT KILL", []string{"ID", nobody}},
		{"CLIENT UNBLOCK", []string{nobody}},
		{"CLIENT TRACKING", []string{invalid}},
		{"INFO", []string{"server"}},
		{"DBSIZE", nil},
		{"SCAN", []string{"0", "COUNT", "1"}},
		{"EXISTS", []string{key}},
		{"TYPE", []string{key}},
		{"DUMP", []string{key}},
		{"RESTORE", []string{key, "0", invalid}},
		{"PTTL", []string{key}},
		{"UNLINK", []string{key}},
		{"RENAME", []string{key, key}},
		{"RENAMENX", []string{key, key}},
		{"MEMORY USAGE", []string{key}},
		{"WAIT", []string{"0", "1"}},
		{"EVAL", []string{invalid, "0"}},
		{"SCRIPT LOAD", []string{invalid}},
		{"FUNCTION LOAD", []string{invalid}},
		{"FUNCTION LIST", []string{"LIBRARYNAME", invalid}},
		{"FUNCTION DELETE", []string{invalid}},
	}
}

// runTrials sends the trials and notes what they show. It fails only if the connection does.
func (c *Conn) runTrials(missing *probeFindings, trials []trial) error {
	for _, t := range trials {
		c.Send(append(strings.Fields(t.command), t.args...)...)
	}
	for _, t := range trials {
		_, err := c.Receive()
		if err != nil && !IsReply(err) {
			return err
		}
		missing.note(t.command, err)
	}
	return nil
}

// probeFindings is what a probe found missing, grouped by remedy.
type probeFindings struct {
	oldServer  string   // its description, if it is too old
	denied     []string // commands that the user's ACL forbids
	unknown    []string // commands that were renamed or removed
	keysDenied bool
}

// note records a command's answer. Errors about the server's state or the arguments show nothing missing.
func (f *probeFindings) note(command string, answer error) {
	if answer == nil {
		return
	}
	text := answer.Error()
	switch {
	case IsUnknown(answer), HasCode(answer, "NOPROTO"):
		fixedByUpgrade := f.oldServer != "" && strings.HasPrefix(command, "FUNCTION ")
		if !fixedByUpgrade && !f.has(command) {
			f.unknown = append(f.unknown, command)
		}
	case !strings.Contains(text, "NOPERM "): // a forbidden EXEC has it after EXECABORT
	case strings.Contains(text, "permissions to access"):
		f.keysDenied = true
	case !f.has(command):
		f.denied = append(f.denied, command)
	}
}

func (f *probeFindings) has(command string) bool {
	return slices.Contains(f.denied, command) || slices.Contains(f.unknown, command)
}

// err returns nil if nothing is missing.
func (f *probeFindings) err() error {
	var faults []string
	if f.oldServer != "" {
		faults = append(faults, fmt.Sprintf("it is %s (upgrade it to Redis 7.0 or later)", f.oldServer))
	}
	if len(f.unknown) > 0 {
		faults = append(faults, fmt.Sprintf("it lacks %s (remove the rename-command from its config, or ask its provider to allow that)",
			strings.Join(f.unknown, ", ")))
	}
	if len(f.denied) > 0 {
		faults = append(faults, fmt.Sprintf("it forbids %s (give the proxy's user %s with ACL SETUSER)",
			strings.Join(f.denied, ", "), aclRights(f.denied)))
	}
	if f.keysDenied {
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
