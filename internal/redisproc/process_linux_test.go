package redisproc

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"
)

func await(t *testing.T, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !cond(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func TestServerDiesWithItsParent(t *testing.T) {
	if os.Getenv("REDISPROC_PARENT") != "" {
		fmt.Println(start(t).Addr)
		_, _ = io.Copy(io.Discard, os.Stdin) // until killed
		return
	}
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), "REDISPROC_PARENT=1", "TMPDIR="+t.TempDir())
	if _, err := parent.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	out, err := parent.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := parent.Start(); err != nil {
		t.Fatal(err)
	}
	addr, _ := bufio.NewReader(out).ReadString('\n')
	conn, err := net.Dial("tcp", strings.TrimSpace(addr))
	_ = parent.Process.Kill()
	_ = parent.Wait()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	if _, err := conn.Read(make([]byte, 1)); os.IsTimeout(err) {
		t.Error("the server outlived its parent")
	}
}

func TestServerOutlivesTheThreadThatStartedIt(t *testing.T) {
	var s *Server
	var err error
	thread := make(chan string)
	var starter func()
	starter = func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		self, _ := os.Readlink("/proc/thread-self")
		if self == fmt.Sprintf("%d/task/%[1]d", os.Getpid()) {
			go starter() // the main thread never ends: try another
			return
		}
		s, err = Start()
		thread <- "/proc/" + self
	}
	go starter()
	path := <-thread
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Stop() })
	await(t, "the thread ends", func() bool { _, err := os.Stat(path); return err != nil })
	if !answers(s.Addr) {
		t.Error("the server died with the thread")
	}
}

func TestPauseReturnsOnceStopped(t *testing.T) {
	s := start(t)
	for range 100 {
		if err := s.Pause(); err != nil {
			t.Fatal(err)
		}
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", s.proc.cmd.Process.Pid))
		if err != nil || !strings.Contains(string(stat), ") T ") {
			t.Fatalf("after Pause: %s, %v", stat, err)
		}
		if err := s.Resume(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestPortOfAKilledServerIsNotGivenAway(t *testing.T) {
	s := start(t)
	s.Kill()
	for range 30_000 { // twice the ports that bind chooses among
		p, err := ReservePort()
		if err != nil {
			t.Fatal(err)
		}
		p.Release()
		if p.Addr() == s.Addr {
			t.Fatalf("%s was handed out again", s.Addr)
		}
	}
	if err := s.Restart(); err != nil {
		t.Fatal(err)
	}
}
