package mover

import "sync/atomic"

// Tally counts the work of a proxy's movers.
type Tally struct {
	Moved, Gathers, Fences, Swept atomic.Int64
}

// Moving is a drain or a rebalance in progress.
type Moving struct {
	Job   string `json:"job"` // "drain" or "rebalance"
	Proxy string `json:"proxy"`
	From  string `json:"from"` // the nodes of its latest batch
	To    string `json:"to"`
	Done  int64  `json:"done"` // in the measure of the pool's balance
	Total int64  `json:"total"`
}

// Reporter shows other proxies what this one is moving. It may lose any report.
type Reporter interface {
	Report(Moving)
	Clear()
}
