package everyformat

import (
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"

	"spillway/hls"
	"spillway/internal/testing/hlscheck"
)

// crawlHLS fetches a playlist and all that it names. Only the first may be missing.
func (s *Stream) crawlHLS(p *hls.Packager, url string, named bool) {
	w := httptest.NewRecorder()
	p.ServeHTTP(w, httptest.NewRequest(http.MethodGet, url, nil))
	if w.Code >= http.StatusInternalServerError || named && w.Code != http.StatusOK {
		s.t.Fatalf("%s: %d %s", url, w.Code, w.Body)
	}
	if w.Code != http.StatusOK || path.Ext(url) != ".m3u8" {
		return
	}
	playlist, err := new(hlscheck.Checker).Check(url, w.Body.String())
	if err != nil && s.sizeless && strings.HasSuffix(err.Error(), "lacks RESOLUTION") {
		return // no true one can be given
	}
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", url, err, w.Body)
	}
	var uris []string
	for _, v := range playlist.Variants {
		uris = append(uris, v.URI)
	}
	for _, r := range playlist.Renditions {
		uris = append(uris, r.URI)
	}
	for _, segment := range playlist.Segments {
		uris = append(uris, segment.URI, segment.Map)
		if len(segment.Parts) > 0 {
			uris = append(uris, segment.Parts[0].URI)
		}
	}
	for _, uri := range slices.Compact(slices.Sorted(slices.Values(uris))) {
		if uri != "" {
			s.crawlHLS(p, path.Join(path.Dir(url), uri), true)
		}
	}
}
