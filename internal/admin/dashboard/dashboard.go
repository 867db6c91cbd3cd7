// Package dashboard owns the admin server's web page. The page may change nothing: it only reads, through /v1.
package dashboard

import (
	"embed"
	"net/http"
)

//go:embed static
var files embed.FS

// policy allows the page's own files and nothing else. With no Trusted Types
// policy to be had, the browser also refuses to parse any string as HTML.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Register serves the page at /, and its files under /static/.
func Register(mux *http.ServeMux) {
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { serve(w, r, "page.html") })
	mux.HandleFunc("GET /static/{name}", func(w http.ResponseWriter, r *http.Request) { serve(w, r, r.PathValue("name")) })
}

func serve(w http.ResponseWriter, r *http.Request, name string) {
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-cache") // or a browser would run old scripts against an upgraded proxy
	http.ServeFileFS(w, r, files, "static/"+name)
}
