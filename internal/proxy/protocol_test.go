package proxy_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestRawInputIsAnsweredAsRedisAnswersIt(t *testing.T) {
	t.Parallel()
	p, oracle := proxytest.New(t, 2).Start(), redistest.Start(t)
	bystander := p.Dial()
	for _, input := range []string{
		"PING\r\n", "\r\n\n*0\r\n*-1\r\nECHO  a \n", "GET\r\n", "nosuch a \"b\\r\\nc\"\r\n",
		`ECHO "a\x41\n\q\xZZ"` + "\r\n", `ECHO 'it\'s \n'` + "\r\n", `ECHO a"b c"` + "\r\n", `ECHO ""` + "\r\n",
		"SET k v\r\nGET k\r\nECHO \"open\r\n", "ECHO \"a\"b\r\n", "ECHO 'a\r\n",
		"*x\r\n", "*01\r\n", "*+1\r\n", "*99999999999\r\n", "*1\r\n+PING\r\n", "*1\r\n\r\n\r\n", "*1\r\n\xff\r\n",
		"*1\r\n$-1\r\n", "*1\r\n$x\r\n", "*1\r\n$536870913\r\n", "*1\r\n$99999999999999999999\r\n",
		"GET k\r\n*2\r\n$3\r\nGET\r\n$\r\n", "POST / HTTP/1.1\r\nSET k stolen\r\n",
		"SELECT 0\r\nSELECT x\r\nSELECT 99\r\nAUTH pw\r\nHELLO 9\r\nHELLO x\r\nPING a b\r\n",
		"AUTH who pw\r\n", // alone, since newer servers drop this error if another reply is waiting
	} {
		var transcripts [2]string
		for i, c := range []*proxytest.Conn{p.Dial(), proxytest.Dial(t, oracle.Addr)} {
			c.SendRaw(input + "QUIT\r\n")
			for reply := c.Receive(); reply != ""; reply = c.Receive() {
				transcripts[i] += reply
			}
		}
		if transcripts[0] != transcripts[1] {
			t.Errorf("%q:\nproxy %q\nRedis %q", input, transcripts[0], transcripts[1])
		}
	}
	bystander.Want("GET k", proxytest.Bulk("v"))
}

func TestEndlessLinesAndWrongLengthsAreRefused(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1).Start()
	long := strings.Repeat("1", 200_000)
	for input, want := range map[string]string{
		long:                   "too big inline request",
		"*" + long:             "too big mbulk count string",
		"*1\r\n$" + long:       "too big bulk count string",
		"*1\r\n$3\r\nPING\r\n": "invalid CRLF in request",
	} {
		c := p.Dial()
		c.SendRaw(input)
		c.Expect("-ERR Protocol error: " + want + "\r\n")
		c.ExpectClosed()
	}
}

func TestRefusedCommandsKeepTheConnection(t *testing.T) {
	t.Parallel()
	c := proxytest.New(t, 2).Start().Dial()
	for _, command := range []string{
		"SHUTDOWN", "DEBUG SLEEP 9", "MONITOR", "CONFIG SET save x", "CONFIG GET requirepass", "REPLICAOF NO ONE",
		"CLIENT KILL ID 1", "CLIENT REPLY OFF", "MOVE k 1", "COPY k k DB 1", "SET ideaproxy:{alpha}:meta x",
	} {
		c.Want(command, "-ERR ")
	}
	c.Want("SET k v", "+OK")
}

func TestKeysAndValuesAreBinarySafe(t *testing.T) {
	t.Parallel()
	c := proxytest.New(t, 2).Start().Dial()
	var every []byte
	for b := range 256 {
		every = append(every, byte(b))
	}
	for _, text := range []string{"", "\r\n", "*1\r\n$4\r\nPING\r\n", string(every), strings.Repeat(string(every), 40_000)} {
		c.Send("SET", text, text)
		c.Send("MGET", text, "none")
		c.Expect("+OK")
		c.Expect("*2\r\n" + proxytest.Bulk(text) + "$-1\r\n")
	}
}

func TestAClientMayWriteEverythingBeforeItReads(t *testing.T) {
	t.Parallel()
	c := proxytest.New(t, 4).Start().Dial()
	const pairs = 100_000
	padding := strings.Repeat("x", 200) // so that no socket buffer can hold the replies
	for i := range pairs {
		c.Send("SET", proxytest.Key(i%1000), fmt.Sprint(padding, i))
		c.Send("GET", proxytest.Key(i%1000))
	}
	for i := range pairs {
		c.Expect("+OK")
		c.Expect(proxytest.Bulk(fmt.Sprint(padding, i)))
	}
}

func TestAHalfClosedClientGetsItsReplies(t *testing.T) {
	t.Parallel()
	c := proxytest.New(t, 2).Start().Dial()
	c.SendRaw("SET a 1\r\nINCR a\r\nGET")
	if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	c.Expect("+OK")
	c.Expect(":2")
	c.ExpectClosed()
}

func TestPasswordAndDatabase(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1, "--requirepass", "pw")
	rig.Config.RedisAuth, rig.Config.RedisDB = "pw", 3
	c := rig.Start().Dial()
	c.Want("SET k v", "-NOAUTH")
	c.Want("HELLO 2", "-NOAUTH")
	c.Want("AUTH wrong", "-WRONGPASS")
	c.Want("AUTH other pw", "-WRONGPASS")
	c.Want("GET k", "-NOAUTH")
	c.Want("AUTH pw", "+OK")
	c.Want("SET k v", "+OK")
	if info := rig.Nodes[0].Client.Info(t.Context(), "keyspace").Val(); !strings.Contains(info, "db3:keys=1,") {
		t.Errorf("the node has %q", info)
	}
}

func TestClientConnectionsIsALimit(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	rig.Config.ClientConnections = 1
	p := rig.Start()
	first := p.Dial()
	first.Want("PING", "+PONG")
	p.Dial().Expect("-ERR max number of clients reached")
	first.Close()
	redistest.Eventually(t, "room for a client", func() bool { return p.Client.Ping(t.Context()).Err() == nil })
}

func TestUnixSockets(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	nodePath, path := filepath.Join(dir, "node"), filepath.Join(dir, "proxy")
	rig := proxytest.New(t, 1, "--unixsocket", nodePath)
	rig.Config.Servers[0].Addr = nodePath
	rig.Config.Listen = config.Listen{Network: "unix", Address: path, Mode: 0o640}
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	dead.Close()

	p := rig.Start()
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o640 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	if _, err := proxy.Start(rig.Config, rig.Options); err == nil {
		t.Error("a second proxy took the socket of a running one")
	}
	p.Fill(0, 10)
	p.Verify(0, 10)
}

func TestHandshakes(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 2).Start()
	client := redis.NewClient(&redis.Options{Addr: p.Addr().String(), ClientName: "app"})
	defer client.Close()
	if name, err := client.ClientGetName(t.Context()).Result(); name != "app" {
		t.Errorf("go-redis is named %q: %v", name, err)
	}
	if err := client.Get(t.Context(), "k").Err(); !errors.Is(err, redis.Nil) {
		t.Error(err)
	}
	_, port, _ := net.SplitHostPort(p.Addr().String())
	for command, want := range map[string]string{
		"redis-cli -h 127.0.0.1 -p PORT INFO persistence":                  "loading:0",
		"redis-cli -h 127.0.0.1 -p PORT COMMAND DOCS get":                  "summary",
		"redis-benchmark -h 127.0.0.1 -p PORT -n 100 -c 2 -r 50 -q":        "MSET (10 keys)",
		"redis-benchmark -h 127.0.0.1 -p PORT -n 100 -c 2 -P 8 -q -t ping": "PING_INLINE",
	} {
		words := strings.Fields(strings.Replace(command, "PORT", port, 1))
		out, err := exec.CommandContext(t.Context(), words[0], words[1:]...).CombinedOutput()
		if text := string(out); err != nil || !strings.Contains(text, want) || strings.Contains(text, "WARN") {
			t.Errorf("%s: %v\n%s", command, err, out)
		}
	}
}
