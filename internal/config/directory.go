package config

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// fixedOptions are the options of go-redis that a URL may not set. A retry could
// run a write twice, a replica could answer with an old entry, and idle
// connections would be dialled before the caller has added its hooks.
var fixedOptions = []string{
	"protocol", "max_retries", "max_redirects", "dialer_retries", "context_timeout_enabled",
	"read_only", "replica_only", "route_by_latency", "route_randomly", "use_disconnected_replicas",
	"min_idle_conns", "pipeline_min_idle_conns",
}

// forcedOptions are added to every URL. dialer_retries counts the first attempt, so 1 is no retry.
const forcedOptions = "&protocol=2&max_retries=-1&dialer_retries=1&context_timeout_enabled=true"

// maxIdle is under the shortest `timeout` that Redis can have. A command on a connection that the directory has
// closed would fail, and cannot be sent again. go-redis looks for that first, but not under TLS, and not without a race.
const maxIdle = 800 * time.Millisecond

// DirectoryClient returns a client for a directory's URL, without connecting.
// It speaks RESP2 to the master only, obeys context deadlines, and sends each
// command at most once. On Redis Cluster that includes a redirected command: it
// fails, and the client learns the new layout for the next.
func DirectoryClient(url string) (redis.UniversalClient, error) {
	return DirectoryOf(&Pool{Directory: url})
}

// DirectoryOf is DirectoryClient with the pool's directory_tls. It is no method, for the reason given at store.Store.
func DirectoryOf(p *Pool) (redis.UniversalClient, error) {
	newClient, err := parseDirectory(p.Directory)
	if err != nil {
		return nil, fmt.Errorf("directory: %w", err)
	}
	secure, err := p.DirectoryTLS.Dialing()
	if err != nil {
		return nil, fmt.Errorf("directory_tls: %w", err)
	}
	return newClient(secure), nil
}

// A clientMaker takes TLS settings, or nil for those of the URL.
type clientMaker func(*tls.Config) redis.UniversalClient

func parseDirectory(text string) (clientMaker, error) {
	const (
		forms  = "redis://HOST:PORT, rediss://HOST:PORT, unix:///socket/path, redis+sentinel://HOST:PORT?master_name=NAME or redis+cluster://HOST:PORT"
		escape = "in a password, write / ? # % & and space as %2F %3F %23 %25 %26 and %20"
	)
	u, err := url.Parse(text) // its errors quote the URL
	if err != nil || strings.Contains(text, "#") {
		return nil, errors.New("not a URL: write " + forms + "; " + escape)
	}
	parse := map[string]func(*url.URL) (clientMaker, error){
		"redis": standalone, "rediss": standalone, "unix": standalone,
		"redis+sentinel": sentinel, "redis+cluster": cluster,
	}[u.Scheme]
	if parse == nil || u.Opaque != "" || (u.Scheme == "unix") != (u.Hostname() == "") {
		return nil, errors.New("want " + forms)
	}
	if _, ok := number(u.Port(), 1, 65535); !ok && u.Port() != "" {
		return nil, errors.New("want a port from 1 to 65535")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errors.New("want options of the form ?name=value&name=value; " + escape)
	}
	for _, option := range fixedOptions {
		if query.Has(option) {
			return nil, fmt.Errorf("the option %s cannot be set: remove it", option)
		}
	}
	if err := checkSizes(query); err != nil {
		return nil, err
	}
	switch {
	case u.Scheme == "redis+sentinel" && query.Get("master_name") == "":
		return nil, errors.New("add ?master_name=NAME, the name by which the sentinels know the master")
	case u.Scheme == "redis+cluster" && u.Path != "" && u.Path != "/" && u.Path != "/0":
		return nil, errors.New("a cluster has only database 0: remove the path")
	}

	u.RawQuery += forcedOptions
	maker, err := parse(u)
	switch {
	case err == nil:
		return maker, nil
	case strings.Contains(text, "@") || query.Has("password"):
		// Part of a badly escaped password may be what go-redis complains of.
		return nil, errors.New("bad database number or option: check what follows the host; " + escape)
	case !isName(err.Error()): // it quotes the URL's own text
		return nil, errors.New("bad database number or option: check what follows the host")
	}
	return nil, fmt.Errorf("%s: correct or remove it", strings.TrimPrefix(err.Error(), "redis: "))
}

// checkSizes bounds the options that size go-redis's allocations, since a huge value makes it panic.
func checkSizes(query url.Values) error {
	for option, values := range query {
		limit := 0
		switch {
		case strings.HasSuffix(option, "_buffer_size"):
			limit = 64 << 20
		case strings.HasSuffix(option, "_size"), strings.HasSuffix(option, "_conns"), strings.HasSuffix(option, "_dials"):
			limit = 100_000
		}
		for _, value := range values {
			if _, ok := number(value, 0, limit); limit > 0 && value != "" && !ok {
				return errors.New("want from 0 to 100000 in the options that count connections, and up to 64 MiB in those that size buffers")
			}
		}
	}
	return nil
}

func standalone(u *url.URL) (clientMaker, error) {
	o, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, err
	}
	o.DisableIdentity = true
	o.ConnMaxIdleTime = cmp.Or(o.ConnMaxIdleTime, maxIdle)
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return func(secure *tls.Config) redis.UniversalClient {
		o.TLSConfig = cmp.Or(secure, o.TLSConfig)
		return redis.NewClient(o)
	}, nil
}

func sentinel(u *url.URL) (clientMaker, error) {
	u.Scheme = "redis"
	o, err := redis.ParseFailoverURL(u.String())
	if err != nil {
		return nil, err
	}
	o.DisableIdentity = true
	o.ConnMaxIdleTime = cmp.Or(o.ConnMaxIdleTime, maxIdle)
	return func(secure *tls.Config) redis.UniversalClient {
		o.TLSConfig = cmp.Or(secure, o.TLSConfig)
		return redis.NewFailoverClient(o)
	}, nil
}

func cluster(u *url.URL) (clientMaker, error) {
	u.Scheme = "redis"
	o, err := redis.ParseClusterURL(u.String())
	if err != nil {
		return nil, err
	}
	o.DisableIdentity = true
	o.ConnMaxIdleTime = cmp.Or(o.ConnMaxIdleTime, maxIdle)
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	// The loop that follows redirects also resends after a network error. Without
	// it a dead master does not prompt a reload of the layout, so reload often.
	o.MaxRedirects = -1
	o.ClusterStateReloadInterval = time.Second
	return func(secure *tls.Config) redis.UniversalClient {
		o.TLSConfig = cmp.Or(secure, o.TLSConfig)
		return redis.NewClusterClient(o)
	}, nil
}
