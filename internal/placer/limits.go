package placer

import "time"

// docs/placer.md lists these.
const (
	maxAmount        = 1_000_000_000_000 // exact in Lua, and maxHosts of them add up in an int64
	maxOvercommit    = 100
	maxName          = 128 // bytes
	maxEntries       = 32  // of resources or labels, in one host or VM
	maxResourceNames = 256 // over all hosts
	maxHosts         = 1_000_000
	maxVMs           = 10_000_000
	maxVMsOnHost     = 10_000
	maxBatch         = 1000 // also the most moves of one rebalance
	maxPage          = 1000
	maxSearch        = 5_000_000 // hosts that one request may examine, since others wait behind it
	maxBody          = 1 << 20
	maxHeader        = 16 << 10
	maxDepth         = 8 // of a JSON body

	maxQueue       = 4096    // requests that wait for a round
	maxRound       = 256     // requests that share a round
	maxRoundArgs   = 100_000 // a round with this many script arguments takes no more requests
	maxConflicts   = 100     // of one request
	logRecords     = 100_000 // a placer further behind than this loads everything again
	redisTimeout   = 5 * time.Second
	requestTimeout = 10 * time.Second
)

// maxVector is the most resources that the rule takes. Placers that add hosts
// at the same moment can pass maxResourceNames, so there is room between the two.
const maxVector = 1024
