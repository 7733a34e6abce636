package cluster

import (
	"net/http"
	"net/url"
	"strconv"

	"spillway/internal/media/stream"
)

// This file is how a publisher is described to its stream's owner.

// sourceHeader holds what may be long or secret, and so has no place in a URL.
const sourceHeader = "Spillway-Source"

func forwardSource(path string, info stream.SourceInfo) (route string, header http.Header) {
	header = upgradeTo(upgradeName)
	header.Set(sourceHeader, url.Values{"query": {info.Query}, "route": {string(info.Route)}}.Encode())
	return "publish?" + url.Values{
		"path": {path}, "kind": {strconv.Itoa(int(info.Kind))}, "role": {string(info.Role)},
		"protocol": {info.Protocol}, "address": {info.Address}, "agent": {info.Agent}, "type": {info.Type},
		"client": {strconv.FormatUint(info.Client, 10)},
	}.Encode(), header
}

// readSource takes what is absent for empty, as an older node sends less.
func readSource(r *http.Request) stream.SourceInfo {
	q := r.URL.Query()
	more, _ := url.ParseQuery(r.Header.Get(sourceHeader))
	client, _ := strconv.ParseUint(q.Get("client"), 10, 64) // 0 is for a source that is no client
	info := stream.SourceInfo{
		Role: stream.Role(q.Get("role")), Protocol: q.Get("protocol"), Address: q.Get("address"), Agent: q.Get("agent"),
		Type: q.Get("type"), Client: client, Query: more.Get("query"), Route: stream.ParseRoute(more.Get("route")),
	}
	if q.Get("kind") == strconv.Itoa(int(stream.Demo)) { // the only other kind that is forwarded
		info.Kind = stream.Demo
	}
	return info
}
