package main

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/cluster"
)

const maxKeyFile = 1024

type gossipFlags struct {
	cluster.Config
	keyFile string
}

func (g *gossipFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&g.Bind, "gossip-addr", "", "gossip with other proxies on `HOST:PORT`, over TCP and UDP")
	flags.StringVar(&g.Advertise, "gossip-advertise", "", "the `HOST:PORT` at which they reach this one, if it differs")
	flags.StringSliceVar(&g.Join, "join", nil, "the gossip addresses of other proxies, as `HOST:PORT,...`")
	flags.StringVar(&g.keyFile, "gossip-key-file", "", "encrypt gossip with the base64 key in `FILE`")
	flags.BoolVar(&g.Insecure, "gossip-insecure", false, "allow gossip off loopback without a key")
}

func (g gossipFlags) validate() error {
	switch {
	case g.Bind != "":
		return checkAddr("--gossip-addr", g.Bind)
	case g.Advertise != "" || len(g.Join) > 0 || g.keyFile != "" || g.Insecure:
		return errors.New("--join and the other gossip flags need --gossip-addr HOST:PORT")
	}
	return nil
}

func (g gossipFlags) start(log *slog.Logger) (c *cluster.Cluster, err error) {
	if g.keyFile != "" {
		if g.Key, err = readKey(g.keyFile); err != nil {
			return nil, fmt.Errorf("--gossip-key-file: %w", err)
		}
	}
	// Start refuses this too, but cannot name the flags.
	if bind, err := net.ResolveTCPAddr("tcp", g.Bind); err == nil && !bind.IP.IsLoopback() && g.Key == nil && !g.Insecure {
		return nil, fmt.Errorf("--gossip-addr %s is not on loopback: give --gossip-key-file, or --gossip-insecure on a network you trust", g.Bind)
	}
	g.Logger = log
	if c, err = cluster.Start(g.Config); err != nil {
		return nil, fmt.Errorf("gossip: %w", err)
	}
	return c, nil
}

func readKey(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxKeyFile+1))
	if err != nil {
		return nil, err
	}
	key, err := base64.StdEncoding.DecodeString(strings.TrimSpace(string(text)))
	if err != nil || len(text) > maxKeyFile || !slices.Contains([]int{16, 24, 32}, len(key)) {
		return nil, fmt.Errorf("%s must hold 16, 24 or 32 bytes in base64, as `openssl rand -base64 32` prints", path)
	}
	return key, nil
}
