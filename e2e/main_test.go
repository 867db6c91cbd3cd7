// Package e2e tests proxies as processes of their own, which can be killed and stopped.
package e2e

import (
	"fmt"
	"os"
	"testing"
)

const (
	childEnv = "IDEAPROXY_E2E_CHILD" // holds a spec, and makes this binary a proxy
	soakEnv  = "IDEAPROXY_SOAK"      // how long the fault run lasts
	seedEnv  = "IDEAPROXY_SEED"      // of its first round
)

func TestMain(m *testing.M) {
	if encoded := os.Getenv(childEnv); encoded != "" {
		if err := runChild(encoded); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(1)
	}
	m.Run()
}
