// Package redisproc owns throwaway redis-server processes on loopback, with their ports and directories.
// It touches no server that it did not start.
package redisproc

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	startTimeout = 30 * time.Second
	logTail      = 1024 // bytes of a failed server's output quoted in the error

	confFile = "redis.conf"
	logFile  = "redis.log"
)

// ErrNotInstalled reports that there is no redis-server to run.
var ErrNotInstalled = errors.New("redis-server is not on PATH: install it with " +
	"`apt-get install redis-server` (Debian, Ubuntu) or `brew install redis` (macOS)")

// Server is one redis-server with a port and a directory of its own.
// Its methods must not be called concurrently.
type Server struct {
	Addr string // host:port, the same across restarts

	argv []string
	dir  string
	port *Port
	proc *process
}

// Start runs a redis-server and returns once it answers. It keeps nothing on
// disk unless args, which override the defaults, say so. The caller must Stop it.
func Start(args ...string) (*Server, error) {
	binary, err := exec.LookPath("redis-server")
	if err != nil {
		return nil, ErrNotInstalled
	}
	return StartBinary(binary, args...)
}

// StartBinary is Start with another build of Redis, or a server that takes the
// same arguments. The binary is an absolute path or a name on PATH.
func StartBinary(binary string, args ...string) (*Server, error) {
	port, err := ReservePort()
	if err != nil {
		return nil, err
	}
	s := &Server{Addr: port.Addr(), port: port}
	if err := s.start(binary, args); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

func (s *Server) start(binary string, args []string) (err error) {
	if s.dir, err = os.MkdirTemp("", "ideaproxy-redis-"); err != nil {
		return err
	}
	// Sentinel and CONFIG REWRITE need a file to write to.
	if err := os.WriteFile(filepath.Join(s.dir, confFile), nil, 0o600); err != nil {
		return err
	}
	s.argv = append([]string{
		binary, "./" + confFile, "--bind", loopback, "--port", strconv.Itoa(s.port.Number),
		"--save", "", "--appendonly", "no",
	}, args...)
	return s.Restart()
}

// Restart kills the server if it is running, starts it again on the same port
// and directory, and returns once it answers.
func (s *Server) Restart() error {
	s.Kill()
	log, err := os.Create(filepath.Join(s.dir, logFile))
	if err != nil {
		return err
	}
	defer log.Close()

	cmd := exec.Command(s.argv[0], s.argv[1:]...)
	cmd.Dir = s.dir
	cmd.Stdout = log
	cmd.Stderr = log
	if s.proc, err = spawn(cmd); err != nil {
		return fmt.Errorf("start %q: %w", s.argv[0], err)
	}
	if err := s.awaitAnswer(); err != nil {
		s.Kill()
		return fmt.Errorf("%q on %s %w; its output ends:\n%s", s.argv[0], s.Addr, err, tail(log.Name()))
	}
	return nil
}

// Kill ends the server as a crash would. It keeps the port and the directory.
func (s *Server) Kill() {
	if s.proc != nil {
		s.proc.kill()
	}
}

// Pause freezes the server and returns once it has stopped running.
func (s *Server) Pause() error {
	if err := s.proc.signal(syscall.SIGSTOP); err != nil {
		return err
	}
	return awaitStopped(s.proc.cmd.Process.Pid)
}

// Resume undoes Pause.
func (s *Server) Resume() error { return s.proc.signal(syscall.SIGCONT) }

// Stop kills the server, frees its port and removes its directory.
func (s *Server) Stop() error {
	s.Kill()
	s.port.Release()
	return os.RemoveAll(s.dir)
}

func (s *Server) awaitAnswer() error {
	deadline := time.Now().Add(startTimeout)
	for !answers(s.Addr) {
		if time.Now().After(deadline) {
			return fmt.Errorf("did not answer within %v", startTimeout)
		}
		select {
		case <-s.proc.exited:
			return errors.New("exited at start")
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

// answers reports whether addr serves commands. NOAUTH counts; LOADING does not.
func answers(addr string) bool {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err != nil {
		return false
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(time.Second)); err != nil {
		return false
	}
	if _, err := io.WriteString(conn, "PING\r\n"); err != nil {
		return false
	}
	reply, err := bufio.NewReader(conn).ReadSlice('\n')
	return err == nil && !strings.HasPrefix(string(reply), "-LOADING")
}

func tail(path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(string(text[max(len(text)-logTail, 0):]))
}
