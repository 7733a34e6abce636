package cluster

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"spillway/internal/media/stream"
)

// This file is how a publisher is described to its stream's owner.

const (
	// sourceHeader holds what may be long or secret, and so has no place in a URL. A signature covers only the URL,
	// as that is all that an older node checks. So the URL carries the header's digest.
	sourceHeader = "Spillway-Source"
	// maxSourceHeader is more than the gate's limit on a query takes, and less than a listener's on headers.
	maxSourceHeader = 24 << 10
)

var errAlteredSource = errors.New("the " + sourceHeader + " header is not the one that was signed")

// forward asks an owner to take a publisher. A query may hold a key, so a publisher that has one goes over TLS even
// without cluster-tls, and goes without its query to an owner that is too old for that.
func (s signer) forward(ctx context.Context, path string, info stream.SourceInfo) (*http.Response, error) {
	if s.to.TLS == "" {
		info.Query = ""
	}
	route, header := describeSource(path, info)
	r, err := s.request(ctx, route, header)
	if err != nil {
		return nil, err
	}
	if info.Query != "" {
		return s.exchange(r, s.sendSecurely)
	}
	return s.RoundTrip(r)
}

func describeSource(path string, info stream.SourceInfo) (route string, header http.Header) {
	// The salt keeps whoever sees the digest from testing guesses of a key.
	more := url.Values{"query": {info.Query}, "route": {string(info.Route)}, "salt": {rand.Text()}}
	if len(more.Encode()) > maxSourceHeader {
		more.Del("query") // it is padded with what the gate does not count
	}
	header = upgradeTo(upgradeName)
	header.Set(sourceHeader, more.Encode())
	return "publish?" + url.Values{
		"path": {path}, "kind": {strconv.Itoa(int(info.Kind))}, "role": {string(info.Role)},
		"protocol": {info.Protocol}, "address": {info.Address}, "agent": {info.Agent}, "type": {info.Type},
		"client": {strconv.FormatUint(info.Client, 10)}, "digest": {sourceDigest(header)},
	}.Encode(), header
}

// sourceDigest is empty for a request that has no such header.
func sourceDigest(header http.Header) string {
	if header.Get(sourceHeader) == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(header.Get(sourceHeader)))
	return hex.EncodeToString(sum[:])
}

// readSource is given a request whose signature is good. It takes what is absent for empty, as an older node sends
// less.
func readSource(r *http.Request) (stream.SourceInfo, error) {
	q := r.URL.Query()
	if q.Get("digest") != sourceDigest(r.Header) {
		return stream.SourceInfo{}, errAlteredSource
	}
	more, _ := url.ParseQuery(r.Header.Get(sourceHeader))   // a node has encoded it
	client, _ := strconv.ParseUint(q.Get("client"), 10, 64) // 0 is for a source that is no client
	info := stream.SourceInfo{
		Role: stream.Role(q.Get("role")), Protocol: q.Get("protocol"), Address: q.Get("address"), Agent: q.Get("agent"),
		Type: q.Get("type"), Client: client, Query: more.Get("query"), Route: stream.ParseRoute(more.Get("route")),
	}
	if q.Get("kind") == strconv.Itoa(int(stream.Demo)) { // the only other kind that is forwarded
		info.Kind = stream.Demo
	}
	return info, nil
}
