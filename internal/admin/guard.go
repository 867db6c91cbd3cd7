package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// guard lets through operators, and keeps out strangers and the web pages that operators visit.
func (s *Server) guard(next http.Handler) http.Handler {
	origins := http.NewCrossOriginProtection()
	return handler(func(w http.ResponseWriter, r *http.Request) error {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		// Check passes every GET, but another site has no business reading either.
		asPost := *r
		asPost.Method = http.MethodPost
		switch {
		case origins.Check(&asPost) != nil:
			return refuse(http.StatusForbidden, "a page from another origin cannot use the admin API")
		case s.token != "" && !hasToken(r, s.token):
			w.Header().Set("WWW-Authenticate", "Bearer")
			return refuse(http.StatusUnauthorized, "the admin token is missing or wrong: set %s to the proxy's", TokenVariable)
		case s.token == "" && !fromLoopback(r):
			return refuse(http.StatusForbidden, "without a token the admin API answers loopback only: start the proxy with %s set", TokenVariable)
		case s.token == "" && rebindable(r.Host):
			return refuse(http.StatusForbidden, "without a token the admin API must be addressed as localhost or by IP address")
		case s.life.Err() != nil:
			return errStopping
		}
		next.ServeHTTP(w, r)
		return nil
	})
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
