package redistest

import (
	"context"
	"net"
	"strconv"
	"strings"
	"testing"
)

const (
	clusterMasters = 3
	clusterSlots   = 16384
)

// Cluster is a Redis Cluster of three masters.
type Cluster struct {
	Masters []*Server // in the order of their slots
}

// StartCluster returns once every master reports the cluster's state as ok.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	ctx := context.Background()
	c := new(Cluster)
	shared := nextProgram(t) // versions differ in what they say on the bus
	for i := range clusterMasters {
		// The default bus port, 10,000 higher, may be taken or out of range.
		bus := strconv.Itoa(reservePort(t).Number)
		s := start(t, shared, []string{"--cluster-enabled", "yes", "--cluster-port", bus})
		first, next := i*clusterSlots/clusterMasters, (i+1)*clusterSlots/clusterMasters
		Must(t, s.Client.Do(ctx, "cluster", "set-config-epoch", i+1).Err())
		Must(t, s.Client.Do(ctx, "cluster", "addslotsrange", first, next-1).Err())

		host, port, err := net.SplitHostPort(s.Addr)
		Must(t, err)
		for _, peer := range c.Masters {
			Must(t, peer.Client.Do(ctx, "cluster", "meet", host, port, bus).Err())
		}
		c.Masters = append(c.Masters, s)
	}
	for _, s := range c.Masters {
		Eventually(t, "the cluster's state is ok", func() bool {
			return strings.Contains(s.Client.ClusterInfo(ctx).Val(), "cluster_state:ok")
		})
	}
	return c
}

// URL returns the cluster's redis+cluster:// address.
func (c *Cluster) URL() string {
	return "redis+cluster://" + c.Masters[0].Addr + "?addr=" + c.Masters[1].Addr + "&addr=" + c.Masters[2].Addr
}
