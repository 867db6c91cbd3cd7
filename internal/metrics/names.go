package metrics

import "github.com/prometheus/client_golang/prometheus"

// family is one metric's name, labels and type. Names are a promise: add, and never change.
type family struct {
	*prometheus.Desc
	kind prometheus.ValueType // unused for a histogram
}

func counter(name, help string, labels ...string) family {
	return family{prometheus.NewDesc("ideaproxy_"+name, help, labels, nil), prometheus.CounterValue}
}

func gauge(name, help string, labels ...string) family {
	return family{counter(name, help, labels...).Desc, prometheus.GaugeValue}
}

func histogram(name, help string, labels ...string) family { return counter(name, help, labels...) }

// No label holds a client's text, and none multiplies nodes by commands.
var (
	requests        = counter("requests_total", "Commands answered.", "pool", "command")
	requestErrors   = counter("request_errors_total", "Commands answered with an error.", "pool", "command")
	requestDuration = histogram("request_duration_seconds", "Time from a command's turn in its pipeline to its reply.", "pool", "command")

	nodeUp       = gauge("node_up", "Whether the node answers this proxy.", "pool", "node")
	nodeRequests = counter("node_requests_total", "Commands sent to the node.", "pool", "node")
	nodeErrors   = counter("node_errors_total", "Error replies from the node, and commands lost with a connection to it.", "pool", "node")
	nodeDuration = histogram("node_request_duration_seconds", "Time for the node to answer a command that does not block.", "pool", "node")
	nodeSent     = counter("node_sent_bytes_total", "Bytes of commands sent to the node.", "pool", "node")
	nodeReceived = counter("node_received_bytes_total", "Bytes of replies from the node.", "pool", "node")
	nodeKeys     = gauge("node_keys", "Keys on the node.", "pool", "node")
	nodeMemory   = gauge("node_memory_bytes", "Memory that the node uses.", "pool", "node")

	gapKeys    = gauge("gap_keys", "How far the fullest node is over its share, in a pool balanced by keys.", "pool")
	gapBytes   = gauge("gap_bytes", "How far the fullest node is over its share, in a pool balanced by bytes.", "pool")
	placements = counter("placements_total", "Times that the rule chose a node.", "pool")
	rounds     = counter("placement_rounds_total", "Rounds that the rule took to choose.", "pool")

	cacheHits         = counter("cache_hits_total", "Keys routed from the cache.", "pool")
	cacheMisses       = counter("cache_misses_total", "Units that the directory was asked about.", "pool")
	claims            = counter("claims_total", "Entries that this proxy created.", "pool")
	directoryErrors   = counter("directory_errors_total", "Calls to the directory that failed.", "pool")
	directoryDuration = histogram("directory_request_duration_seconds", "Time for the directory to answer a batch of look-ups and claims.", "pool")

	moved   = counter("moved_keys_total", "Keys that this proxy moved.", "pool")
	gathers = counter("gathers_total", "Gathers that moved keys.", "pool")
	fences  = counter("fences_total", "Silent proxies that this one fenced.", "pool")
	swept   = counter("swept_entries_total", "Entries that this proxy swept.", "pool")

	ready       = gauge("ready", "Whether the pool can serve every key, but for nodes that are down.", "pool")
	clients     = gauge("clients", "Clients connected.", "pool")
	connections = counter("client_connections_total", "Clients that have connected.", "pool")
	shed        = counter("clients_shed_total", "Clients closed for falling behind or holding too much.", "pool")
	buffered    = gauge("buffered_bytes", "Bytes held for clients.", "pool")
	bufferLimit = gauge("buffer_limit_bytes", "The most that all pools may hold for clients.")
)
