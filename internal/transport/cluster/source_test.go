package cluster

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

// delivered returns what an owner reads of a plain request, which may be changed after it has been signed.
func delivered(t *testing.T, send func(signer) (*http.Response, error), change func(*http.Request)) (
	info stream.SourceInfo, err error,
) {
	asker, askerRecord := member(t, "asker")
	owner, ownerRecord := member(t, "owner")
	owner.peers["asker"] = &peer{node: askerRecord}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if change(r); owner.authenticate(w, r) == nil {
			err = errUnsigned
		} else {
			info, err = readSource(r)
		}
	}))
	ownerRecord.Address = server.Listener.Addr().String()
	if response, err := send(signer{asker, ownerRecord}); err == nil {
		testkit.Check(t, response.Body.Close())
	}
	server.Close() // which waits for the handler
	return info, err
}

var errUnsigned = errors.New("the signature is wrong")

func TestTheSignatureCoversASourcesHeader(t *testing.T) {
	sent := stream.SourceInfo{Kind: stream.Demo, Query: "key=a%20b&user=7", Route: "0a.,0b."}
	current := func(s signer) (*http.Response, error) {
		route, header := describeSource("live/cam", sent)
		return s.get(t.Context(), route, header)
	}
	older := func(s signer) (*http.Response, error) {
		return s.get(t.Context(), "publish?path=live%2Fcam&role=primary", upgradeTo(upgradeName))
	}
	keep := func(*http.Request) {}
	forge := func(r *http.Request) { r.Header.Set(sourceHeader, "query=user%3Dadmin") }
	if got, err := delivered(t, current, keep); err != nil || got.Kind != sent.Kind || got.Query != sent.Query ||
		got.Route != sent.Route {
		t.Errorf("the owner read %+v, %v", got, err)
	}
	if got, err := delivered(t, older, keep); err != nil || got.Role != stream.Primary || got.Query != "" {
		t.Errorf("of an older node, the owner read %+v, %v", got, err)
	}
	for what, c := range map[string]struct {
		send   func(signer) (*http.Response, error)
		change func(*http.Request)
		want   error
	}{
		"altered":                  {current, forge, errAlteredSource},
		"removed":                  {current, func(r *http.Request) { r.Header.Del(sourceHeader) }, errAlteredSource},
		"added to an older node's": {older, forge, errAlteredSource},
		"altered with its digest": {current, func(r *http.Request) {
			signed := sourceDigest(r.Header)
			forge(r)
			r.URL.RawQuery = strings.Replace(r.URL.RawQuery, signed, sourceDigest(r.Header), 1)
		}, errUnsigned},
	} {
		if _, err := delivered(t, c.send, c.change); !errors.Is(err, c.want) {
			t.Errorf("a header that was %s gives %v", what, err)
		}
	}
}

func TestAnOwnerWithoutTLSIsSentNoQuery(t *testing.T) {
	got, err := delivered(t, func(s signer) (*http.Response, error) {
		return s.forward(t.Context(), "live/cam", stream.SourceInfo{Query: "key=s3cret", Route: "0a."})
	}, func(*http.Request) {})
	if err != nil || got.Query != "" || got.Route != "0a." {
		t.Errorf("the owner read %+v, %v", got, err)
	}
}

func TestASourcesHeaderHasALimit(t *testing.T) {
	longest := "k=" + strings.Repeat("%FF", 4094)
	for query, kept := range map[string]bool{longest: true, strings.Repeat("&", 9000): false} {
		_, header := describeSource("live/cam", stream.SourceInfo{Query: query})
		if text := header.Get(sourceHeader); len(text) > maxSourceHeader || strings.Contains(text, "query=") != kept {
			t.Errorf("a query of %d bytes makes a header of %d", len(query), len(text))
		}
	}
}
