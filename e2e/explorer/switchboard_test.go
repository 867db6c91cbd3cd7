package explorer

import (
	"bufio"
	"net"
	"strings"
	"sync"
)

// switchboard is the one address at which every proxy finds the directory: proxies that named it
// differently would be taken for those of another pool. It hands each connection to its proxy's network.
type switchboard struct {
	listener  net.Listener
	directory string // the server's address

	mu       sync.Mutex
	networks map[string]*network // by proxy
}

const callerPrefix = "proxy-"

func newSwitchboard(path, directory string) (*switchboard, error) {
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	s := &switchboard{listener: listener, directory: directory, networks: map[string]*network{}}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go s.route(conn)
		}
	}()
	return s, nil
}

// attach returns the directory's URL for a proxy. The name in it is sent at the start of each connection.
func (s *switchboard) attach(proxy string, n *network) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.networks[proxy] = n
	return "unix://" + s.listener.Addr().String() + "?client_name=" + callerPrefix + proxy
}

func (s *switchboard) route(conn net.Conn) {
	reader := bufio.NewReader(conn)
	_, _ = reader.Peek(1) // the greeting comes in one piece; after an error it is empty
	greeting, _ := reader.Peek(reader.Buffered())
	_, rest, _ := strings.Cut(string(greeting), callerPrefix)
	proxy, _, _ := strings.Cut(rest, "\r\n")
	s.mu.Lock()
	n := s.networks[proxy]
	s.mu.Unlock()
	if n == nil {
		conn.Close()
		return
	}
	n.connect(peekedConn{conn, reader}, directoryName, s.directory)
}

// peekedConn is a connection whose first bytes are in a reader's buffer.
type peekedConn struct {
	net.Conn
	reader *bufio.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
