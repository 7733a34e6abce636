package config

import (
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
)

// Locate puts a stream into the URL of an origin or a push. Only the URL's path or query
// changes, so no viewer can choose the host. It returns nil for a URL that cannot be read.
func Locate(rawURL, streamPath string) *url.URL {
	u, err := parseURL(rawURL)
	if err != nil {
		return nil
	}
	fill := strings.NewReplacer("{path}", streamPath, "{name}", path.Base(streamPath)).Replace
	isHTTP, given := strings.HasPrefix(u.Scheme, "http"), strings.Trim(u.Path, "/")
	switch {
	case IsDevice(u):
		u.Path, u.RawQuery = fill(u.Path), strings.NewReplacer("{path}", url.QueryEscape(streamPath),
			"{name}", url.QueryEscape(path.Base(streamPath))).Replace(u.RawQuery)
	case strings.Contains(given, "{"):
		u.Path = fill(u.Path)
	case isHTTP && !strings.HasSuffix(given, ".flv"):
		u.Path = path.Join("/", given, streamPath+".flv")
	case given == "":
		u.Path = "/" + streamPath
	case !isHTTP && !strings.Contains(given, "/"):
		u.Path = path.Join("/", given, path.Base(streamPath)) // an app alone, as nginx-rtmp takes it
	}
	return u
}

// remoteStream is a stream on another machine, whichever protocol and port it is pulled by.
type remoteStream struct{ host, path string }

func remoteOf(origin, streamPath string) remoteStream {
	u := Locate(origin, streamPath)
	if u == nil {
		return remoteStream{}
	}
	r := remoteStream{strings.ToLower(u.Hostname()), strings.Trim(path.Clean("/"+u.Path), "/")}
	if addr, _ := netip.ParseAddr(r.host); addr.IsLoopback() {
		r.host = "localhost"
	}
	if strings.HasPrefix(u.Scheme, "http") {
		r.path = strings.TrimSuffix(r.path, ".flv")
	} else if u.Scheme == "srt" {
		call, _ := ReadSRT(u) // it has been checked
		r.path = call.resource()
	}
	return r
}

// OwnNames returns the paths by which this server knows what an origin gives for
// a stream: the origin's own name for it, with or without what may be a prefix,
// provided that this name would pull the same here. So a camera has none if its
// fixed path only happens to look like one of ours.
func (c *Config) OwnNames(origin, streamPath string) (names []string) {
	remote := remoteOf(origin, streamPath)
	for name, more := remote.path, remote.path != ""; more; _, name, more = strings.Cut(name, "/") {
		pullsTheSame := func(other string) bool {
			lostItsApp := name != remote.path && !strings.Contains(name, "/") && remoteOf(other, "app/"+name) == remote
			return remoteOf(other, name) == remote && !lostItsApp
		}
		if slices.ContainsFunc(c.For(name).Origin, pullsTheSame) {
			names = append(names, name)
		}
	}
	return names
}

// PulledNames returns the own names of what any of a stream's origins would give.
func (c *Config) PulledNames(streamPath string) (names []string) {
	for _, origin := range c.For(streamPath).Origin {
		names = append(names, c.OwnNames(origin, streamPath)...)
	}
	return names
}

// Renditions returns the paths that would join a ladder at the given one, and those that would join them.
func (c *Config) Renditions(ladder string) (renditions []string) {
	const depth = 2
	suffixes := c.suffixes()
	level := []string{ladder}
	for range depth {
		var below []string
		for _, name := range level {
			for _, suffix := range suffixes {
				if of, _, ok := c.Ladder(name + suffix); ok && of == name && !slices.Contains(below, name+suffix) {
					below = append(below, name+suffix)
				}
			}
		}
		renditions = append(renditions, below...)
		level = below
	}
	return renditions
}

// IsRendition reports whether a path feeds a ladder, directly or through another.
func (c *Config) IsRendition(streamPath, ladder string) bool {
	for ok := true; ok; {
		if streamPath, _, ok = c.Ladder(streamPath); ok && streamPath == ladder {
			return true
		}
	}
	return false
}
