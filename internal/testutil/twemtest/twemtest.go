// Package twemtest owns the real twemproxy processes that tests compare with. Only tests may import it.
package twemtest

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// Nutcracker is a running twemproxy. It stops with the test.
type Nutcracker struct {
	StatsAddr string
	cmd       *exec.Cmd
}

// Start runs twemproxy on the text of a configuration file, and returns once
// it listens on the last pool's address. It skips the test if there is none to run.
func Start(t testing.TB, conf, lastListen string) *Nutcracker {
	t.Helper()
	binary, err := exec.LookPath("nutcracker")
	if err != nil {
		if binary, err = exec.LookPath("/usr/sbin/nutcracker"); err != nil {
			t.Skip("needs twemproxy: apt-get install nutcracker")
		}
	}
	dir := t.TempDir()
	path := filepath.Join(dir, "nutcracker.yml")
	redistest.Must(t, os.WriteFile(path, []byte(conf), 0o600))
	n := &Nutcracker{StatsAddr: redistest.FreeAddr(t)}
	host, port, _ := net.SplitHostPort(n.StatsAddr)
	// Debian's build has system paths as the defaults of -o and -p.
	n.cmd = exec.Command(binary, "-c", path, "-a", host, "-s", port, "-i", "10", "-v", "4", "-o", "/dev/stderr", "-p", filepath.Join(dir, "pid"))
	n.cmd.Stderr = t.Output()
	redistest.Must(t, n.cmd.Start())
	t.Cleanup(n.Stop)
	redistest.Eventually(t, "nutcracker to listen", func() bool {
		conn, err := net.Dial("tcp", lastListen)
		return err == nil && conn.Close() == nil
	})
	return n
}

// Stop kills twemproxy. It may be called again.
func (n *Nutcracker) Stop() {
	_ = n.cmd.Process.Kill()
	_ = n.cmd.Wait()
}

// ReadStats returns all that a stats port says.
func ReadStats(t testing.TB, addr string) string {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	redistest.Must(t, err)
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	text, err := io.ReadAll(conn)
	redistest.Must(t, err)
	return string(text)
}
