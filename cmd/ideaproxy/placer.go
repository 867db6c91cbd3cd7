package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ideaproxy/ideaproxy/internal/placer"
)

func placerCommand() *cobra.Command {
	var addr, redisURL string
	cmd := &cobra.Command{
		Use:   "placer",
		Short: "Serve an HTTP API that chooses a host for each VM",
		Long: `Serve an HTTP and JSON API that chooses a host for each VM, until SIGTERM or
Ctrl-C. Everything is kept in Redis, which any number of placers can share.
Off loopback it needs a bearer token in ` + placer.TokenVariable + `.`,
		Example: "  ideaproxy placer --redis redis://127.0.0.1:6379",
		Args:    argsMatchUse,
		RunE: func(*cobra.Command, []string) error {
			if redisURL == "" {
				return errors.New("give the Redis that keeps the placements with --redis URL")
			}
			listener, err := listenAsPlacer(addr)
			if err != nil {
				return err
			}
			defer listener.Close()
			log := slog.New(slog.NewTextHandler(os.Stderr, nil))
			ctx := shutdownContext(log)
			s, err := placer.Start(ctx, listener, placer.Options{Redis: redisURL, Token: placerToken(), Logger: log})
			if err != nil {
				return err
			}
			defer s.Close()
			log.Info("placer listening", "addr", listener.Addr().String(), "token", placerToken() != "")
			<-ctx.Done()
			return nil
		},
	}
	cmd.Flags().StringVar(&addr, "listen", placer.DefaultAddr, "serve on `HOST:PORT`")
	cmd.Flags().StringVar(&redisURL, "redis", "", "the Redis `URL`, in any form that a pool's directory takes")
	return cmd
}

func listenAsPlacer(addr string) (net.Listener, error) {
	if err := checkAddr("--listen", addr); err != nil {
		return nil, err
	}
	at, err := net.ResolveTCPAddr("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	if !at.IP.IsLoopback() && placerToken() == "" {
		return nil, fmt.Errorf("--listen %q is not loopback: set a token in %s", addr, placer.TokenVariable)
	}
	listener, err := net.Listen("tcp", at.String())
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	return listener, nil
}

func placerToken() string { return strings.TrimSpace(os.Getenv(placer.TokenVariable)) }
