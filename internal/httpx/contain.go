// Package httpx holds what the HTTP servers share. The packages below it serve HTTP cheaply.
package httpx

import (
	"net/http"

	"spillway/internal/contain"
)

// Handle calls a handler, and reports whether it has returned. If not, the response must be cut off.
func Handle(h http.Handler, w http.ResponseWriter, r *http.Request) (returned bool) {
	defer contain.Viewer.CatchBut(http.ErrAbortHandler)
	h.ServeHTTP(w, r)
	return true
}

// Contain is for a handler of net/http's server, which would recover by itself and count nothing.
func Contain(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !Handle(h, w, r) {
			panic(http.ErrAbortHandler)
		}
	})
}
