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
	"sync"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/remux/flv"
	"spillway/rtmp"
	"spillway/rtmp/amf"
)

const (
	// ViaArgument lists the nodes that a request has passed, so that a loop is noticed.
	ViaArgument = "spillway_via"
	// ViaHeader lists those that the media has passed.
	ViaHeader = "Spillway-Via"
	// NamesHeader lists the other paths whose media a stream carries.
	NamesHeader = "Spillway-Names"
	// ViaMessage is the data message that has both lists in RTMP.
	ViaMessage = "onSpillwayVia"

	maxHops = 8
)

// Origin is a place to pull from.
type Origin struct {
	URL string
	// Node, if set, makes the requests, which go to the node that owns the stream.
	Node http.RoundTripper
	// IsGone, if set, tells an origin that has frozen from one whose video has paused.
	IsGone func(ctx context.Context) bool
	// OwnNames are this server's paths for what the origin gives.
	OwnNames []string
	// Named means that the settings name this very path, so that a failure is no viewer's mistake.
	Named bool
	// SRTLatency holds unless the URL gives one.
	SRTLatency time.Duration
	// TSProgram is the number of the program to take from MPEG-TS, or 0 for the first that is sent.
	TSProgram uint16
}

// shown is the part of the URL that holds no secret.
func (o Origin) shown() string {
	if u := config.Locate(o.URL, ""); u != nil {
		return u.Scheme + "://" + u.Host
	}
	return ""
}

// Provenance returns what a node that pulls a stream is told: the lists for [ViaHeader] and [NamesHeader].
func Provenance(s *stream.Stream) (via, names string) {
	return strings.Join(s.Via(), ","), strings.Join(s.Names(), ",")
}

// SetProvenance puts those lists in the header of an answer.
func SetProvenance(h http.Header, s *stream.Stream) {
	via, names := Provenance(s)
	h.Set(ViaHeader, via)
	h.Set(NamesHeader, names)
}

// ParseVia reads a list of nodes.
func ParseVia(list string) []string {
	if list == "" {
		return nil
	}
	return strings.SplitN(strings.Clone(list[:min(len(list), 512)]), ",", maxHops+1)
}

// ParseNames reads a list of paths.
func ParseNames(list string) []string {
	const maxSize = 16 << 10
	names := strings.Split(strings.Clone(list[:min(len(list), maxSize)]), ",")
	return slices.DeleteFunc(names, func(name string) bool { return stream.CheckPath(name) != nil })
}

// upstream is an open pull. It ends with the context that opened it.
type upstream struct {
	protocol string
	via      []string // nil unless the origin is a Spillway
	names    []string // that such an origin has told
	read     func() (flv.Tag, error)
	unread   *flv.Tag
	// feed stands in for read, where the protocol carries no FLV.
	feed func(ctx context.Context, write func(stream.Message)) error
}

func (up *upstream) next() (flv.Tag, error) {
	if tag := up.unread; tag != nil {
		up.unread = nil
		return *tag, nil
	}
	return up.read()
}

func addArgument(u *url.URL, name, value string) {
	u.RawQuery = strings.TrimPrefix(u.RawQuery+"&"+name+"="+url.QueryEscape(value), "&")
}

func dialFLV(ctx context.Context, origin Origin, u *url.URL, via []string) (*upstream, error) {
	addArgument(u, ViaArgument, strings.Join(via, ","))
	if strings.HasPrefix(u.Scheme, "http") {
		return dialHTTP(ctx, origin, u)
	}
	client, err := dialer.Play(ctx, u.String())
	if err != nil {
		return nil, err
	}
	contain.Source.OnDone(ctx, func() { _ = client.Close() })
	return &upstream{protocol: u.Scheme, read: func() (flv.Tag, error) {
		m, err := client.ReadMessage()
		return flv.Tag{Type: flv.TagType(m.Type), Timestamp: m.Timestamp, Body: m.Payload}, err
	}}, nil
}

// originTransport is used without a client, and so follows no redirect. An
// origin's redirect may be made from the path, which a viewer chooses.
var originTransport = &http.Transport{DisableKeepAlives: true, DisableCompression: true}

type statusError int

func (e statusError) Error() string { return fmt.Sprintf("it answered with status %d", int(e)) }

func dialHTTP(ctx context.Context, origin Origin, u *url.URL) (*upstream, error) {
	addArgument(u, "tracks", "all")
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, errBadURL
	}
	if password, ok := u.User.Password(); ok {
		request.SetBasicAuth(u.User.Username(), password)
	}
	transport, protocol := origin.Node, "cluster"
	if transport == nil {
		transport, protocol = originTransport, "flv"
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	contain.Source.OnDone(ctx, func() { _ = response.Body.Close() })
	switch response.StatusCode {
	case http.StatusOK:
	case http.StatusLoopDetected:
		return nil, ErrLoop
	default:
		return nil, statusError(response.StatusCode)
	}
	r := bufio.NewReaderSize(response.Body, 64<<10)
	readHeader := sync.OnceValue(func() error { return flv.ReadHeader(r) }) // it may wait for the first frame
	via, names := ParseVia(response.Header.Get(ViaHeader)), ParseNames(response.Header.Get(NamesHeader))
	return &upstream{protocol: protocol, via: via, names: names, read: func() (flv.Tag, error) {
		if err := readHeader(); err != nil {
			return flv.Tag{}, err
		}
		return flv.ReadTag(r)
	}}, nil
}

// awaitSign reads up to the first sign that the origin has the stream, since
// nginx-rtmp accepts a play of any name. A Spillway's route is such a sign.
func (up *upstream) awaitSign() error {
	for up.via == nil {
		tag, err := up.read()
		if err != nil {
			return err
		}
		name, values := scriptData(tag)
		if tag.Type != flv.TagScript || name == "onMetaData" {
			up.unread = &tag
			return nil
		}
		if name == ViaMessage {
			via, _ := values[0].(string)
			up.via = ParseVia(via)
			if len(values) > 1 {
				names, _ := values[1].(string)
				up.names = ParseNames(names)
			}
		}
	}
	return nil
}

// scriptData returns nothing for a tag of another kind, or a damaged one.
func scriptData(tag flv.Tag) (name string, arguments []any) {
	if tag.Type != flv.TagScript {
		return "", nil
	}
	values, _ := amf.Decode(tag.Body)
	if len(values) > 0 && values[0] == "@setDataFrame" {
		values = values[1:]
	}
	if len(values) < 2 {
		return "", nil
	}
	name, _ = values[0].(string)
	return name, values[1:]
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
