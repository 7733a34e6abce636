package relay

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"spillway/internal/logs"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
	"spillway/rtmp/amf"
)

const (
	// ViaArgument lists the nodes that a request has passed, so that a loop is noticed.
	ViaArgument = "spillway_via"
	// ViaHeader, and the data message ViaMessage, list those that the media has passed.
	ViaHeader  = "Spillway-Via"
	ViaMessage = "onSpillwayVia"

	maxHops = 8
)

// Origin is a place to pull from.
type Origin struct {
	URL string
	// Node, if set, makes the requests, which go to the node that owns the stream.
	Node http.RoundTripper
}

// ParseVia reads a list of nodes.
func ParseVia(list string) []string {
	if list == "" {
		return nil
	}
	return strings.SplitN(list[:min(len(list), 512)], ",", maxHops+1)
}

// upstream is an open pull. It ends with the context that opened it.
type upstream struct {
	protocol string
	via      []string
	next     func() (flv.Tag, error)
}

func (p *Puller) dial(ctx context.Context, origin Origin, streamPath string, via []string) (*upstream, error) {
	u, err := locate(origin.URL, streamPath)
	if err != nil {
		return nil, err
	}
	u.RawQuery = strings.TrimPrefix(u.RawQuery+"&"+ViaArgument+"="+url.QueryEscape(strings.Join(via, ",")), "&")
	if strings.HasPrefix(u.Scheme, "http") {
		return p.dialHTTP(ctx, origin, u)
	}
	client, err := dialer.Play(ctx, u.String())
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = client.Close() })
	return &upstream{protocol: u.Scheme, next: func() (flv.Tag, error) {
		m, err := client.ReadMessage()
		return flv.Tag{Type: flv.TagType(m.Type), Timestamp: m.Timestamp, Body: m.Payload}, err
	}}, nil
}

var originClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}

func (p *Puller) dialHTTP(ctx context.Context, origin Origin, u *url.URL) (*upstream, error) {
	u.RawQuery += "&tracks=all"
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, errBadURL
	}
	client, protocol := originClient, "http-flv"
	if origin.Node != nil {
		client, protocol = &http.Client{Transport: origin.Node}, "cluster"
	}
	response, err := client.Do(request) //nolint:bodyclose // it closes with ctx
	if err != nil {
		return nil, logs.WithoutURL(err)
	}
	context.AfterFunc(ctx, func() { _ = response.Body.Close() })
	if response.StatusCode == http.StatusLoopDetected {
		return nil, ErrLoop
	} else if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("status %d", response.StatusCode)
	}
	r := bufio.NewReaderSize(response.Body, 64<<10)
	up := &upstream{protocol, ParseVia(response.Header.Get(ViaHeader)), func() (flv.Tag, error) { return flv.ReadTag(r) }}
	return up, flv.ReadHeader(r)
}

// awaitSign reads up to the first sign that the origin has the stream, since
// nginx-rtmp accepts a play of any name.
func (up *upstream) awaitSign(self string) (first flv.Tag, _ error) {
	for range 64 {
		tag, err := up.next()
		if err != nil {
			return tag, err
		}
		var values []any
		if tag.Type == flv.TagScript {
			values, _ = amf.Decode(tag.Body) // damaged data is no sign
		}
		if len(values) == 2 && values[0] == ViaMessage {
			list, _ := values[1].(string)
			up.via = ParseVia(list)
		}
		if slices.Contains(up.via, self) {
			return tag, ErrLoop
		}
		if tag.Type != flv.TagScript || len(values) > 0 && values[0] == "onMetaData" {
			return tag, nil
		}
	}
	return first, errors.New("the origin sends data but no media")
}

// videoGate drops the audio that an origin with no cache sends before the
// first keyframe, so that the stream does not open as one without video.
type videoGate struct {
	closed bool
	frames int
}

func newVideoGate(first flv.Tag) *videoGate {
	if values, _ := amf.Decode(first.Body); first.Type == flv.TagScript && len(values) > 1 {
		return &videoGate{closed: amf.AsObject(values[1]).Number("width") > 0}
	}
	return &videoGate{}
}

func (g *videoGate) passes(tag flv.Tag) bool {
	const patience = 600 // frames of audio: 12 s or more
	if g.closed = g.closed && tag.Type != flv.TagVideo && g.frames < patience; !g.closed {
		return true
	}
	packets, _ := flv.Unpack(nil, tag)
	if len(packets) > 0 && packets[0].Type == remux.PacketFrames {
		g.frames++
		return false
	}
	return true
}

func describeEnd(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(err, io.EOF) {
		return errors.New("the other server ended the stream")
	}
	if status, ok := errors.AsType[*rtmp.StatusError](err); ok {
		return fmt.Errorf("refused with %.64q", status.Code) // its description may quote a key
	}
	return err
}
