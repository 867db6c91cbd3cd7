package main

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func contents(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

func TestTestConf(t *testing.T) {
	rig := proxytest.New(t, 2)
	text := poolText("alpha", redistest.FreeAddr(t), rig)
	conf, unused := writeFile(t, text), filepath.Join(t.TempDir(), "unused")
	ok := `\Aideaproxy: configuration file '` + regexp.QuoteMeta(conf) + `' syntax is ok\n\z`
	run(t, "-td", "-c"+conf, "-v", "99", "-o", unused, "-p", unused, "-i", "0", "-m", "512").exits(0, ok)
	run(t, "--test-conf", "--daemonize", "--conf-file="+conf, "--verbose=6", "--output", unused,
		"--pid-file="+unused, "--stats-interval=1", "--mbuf-size=16777216").exits(0, ok)
	if _, err := os.Stat(unused); err == nil || rig.Directory.Keys() != 0 {
		t.Error("-t left something behind")
	}
	run(t, "-t", "-c", writeFile(t, text+"  timout: 5\n")).exits(1, `:11: .*timout.*\n.* syntax is invalid\n\z`)
	run(t, "-t", "-c", unused).exits(1, "no such file", "syntax is invalid")
	run(t, "-t", "-c", writeFile(t, text+"  adopt_from: ketama\n  hash: crc32\n")).exits(0, "warning: .*:12: .*crc32", "syntax is ok")
}

func TestDefaultConfFile(t *testing.T) {
	present, absent := writeFile(t, ""), filepath.Join(t.TempDir(), "absent")
	if got, err := firstPresent([]string{absent, present, os.Args[0]}); got != present {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := firstPresent([]string{absent}); err == nil || !strings.Contains(err.Error(), "-c FILE") {
		t.Errorf("got %v", err)
	}
}

func TestFlagsThatOnlyPrint(t *testing.T) {
	for flags, want := range map[string]string{
		"-V --version":        `\AThis is ideaproxy .*nutcracker-0.5.0\n\z`,
		"-D --describe-stats": `(?s)pool stats:\n  client_eof .*server stats:.*out_queue_bytes`,
		"-h --help":           "--mbuf-size",
	} {
		for flag := range strings.FieldsSeq(flags) {
			run(t, flag).exits(0, want)
		}
	}
}

func TestOnlyADefaultStatsPortMayBeTaken(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	var log proxytest.Transcript
	flags := statsFlags{host: "127.0.0.1", port: taken.Addr().(*net.TCPAddr).Port}
	if l, err := flags.listen(slog.New(slog.NewTextHandler(&log, nil))); l != nil || err != nil || !strings.Contains(log.String(), "is taken") {
		t.Errorf("got %v, %v, and the log %q", l, err, &log)
	}
	conf := writeFile(t, ringText("alpha", redistest.FreeAddr(t), proxytest.New(t, 1)))
	run(t, "-c", conf, "-s", strconv.Itoa(flags.port)).exits(1, "stats port: .*address already in use")
}

func TestDaemonWithPidFileAndRotatedLog(t *testing.T) {
	addr, dir := redistest.FreeAddr(t), t.TempDir()
	conf := writeFile(t, ringText("alpha", addr, proxytest.New(t, 2)))
	logFile, pidFile := filepath.Join(dir, "log"), filepath.Join(dir, "pid")
	args := []string{"-d", "-c", conf, "-o", logFile, "-p", pidFile, "-v", "4"}
	run(t, args...).exits(0, `\A\z`)
	pid, err := strconv.Atoi(contents(pidFile))
	if err != nil {
		t.Fatal(err)
	}
	daemon, _ := os.FindProcess(pid)
	t.Cleanup(func() { _ = daemon.Kill() })
	signalAndAwait := func(sig os.Signal, text string) {
		t.Helper()
		if err := daemon.Signal(sig); err != nil {
			t.Fatal(err)
		}
		redistest.Eventually(t, text, func() bool { return strings.Contains(contents(logFile), text) })
	}
	fill(t, addr, 10)

	run(t, args...).exits(1, "ideaproxy: pool alpha: .*address already in use")
	if got := contents(pidFile); got != strconv.Itoa(pid) {
		t.Errorf("after a failed second start the pid file holds %q", got)
	}
	if strings.Contains(contents(logFile), "INFO") {
		t.Errorf("-v 4 logged:\n%s", contents(logFile))
	}
	signalAndAwait(syscall.SIGTTIN, "verbose=5")
	if err := os.Rename(logFile, logFile+".1"); err != nil {
		t.Fatal(err)
	}
	signalAndAwait(syscall.SIGHUP, "configuration reloaded")
	signalAndAwait(syscall.SIGUSR1, "")
	verify(t, addr, 10)
	signalAndAwait(syscall.SIGTERM, "shutting down")
	redistest.Eventually(t, "the pid file to go", func() bool { return contents(pidFile) == "" })
}
