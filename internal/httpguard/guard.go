// Package httpguard decides who may use an HTTP API: the admin API and the placer share it.
// It owns no state, and imports nothing of ideaproxy.
package httpguard

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// Guard lets through operators, and keeps out strangers and the web pages that operators visit.
type Guard struct {
	Token string // if set, everyone needs it; if not, only loopback is answered
	// For messages: what the API and its process are called, and where the token comes from.
	API, Process, Variable string
}

// Check returns 200, or the status and reason of a refusal.
func (g Guard) Check(w http.ResponseWriter, r *http.Request) (status int, reason string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	// The protection passes every GET, but another site has no business reading either.
	asPost := *r
	asPost.Method = http.MethodPost
	switch {
	case http.NewCrossOriginProtection().Check(&asPost) != nil:
		return http.StatusForbidden, fmt.Sprintf("a page from another origin cannot use the %s API", g.API)
	case g.Token != "" && !hasToken(r, g.Token):
		w.Header().Set("WWW-Authenticate", "Bearer")
		return http.StatusUnauthorized, fmt.Sprintf("the %s token is missing or wrong: set %s to the %s's", g.API, g.Variable, g.Process)
	case g.Token == "" && !fromLoopback(r):
		return http.StatusForbidden, fmt.Sprintf("without a token the %s API answers loopback only: start the %s with %s set", g.API, g.Process, g.Variable)
	case g.Token == "" && rebindable(r.Host):
		return http.StatusForbidden, fmt.Sprintf("without a token the %s API must be addressed as localhost or by IP address", g.API)
	}
	return http.StatusOK, ""
}

// hasToken compares digests, so that timing does not show even the token's length.
func hasToken(r *http.Request, token string) bool {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}

func fromLoopback(r *http.Request) bool {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && peer.Addr().IsLoopback()
}

// rebindable reports whether a site could point this name at loopback, and so share our origin.
func rebindable(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	_, err := netip.ParseAddr(name)
	return err != nil && !strings.EqualFold(name, "localhost")
}
