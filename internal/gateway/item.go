package gateway

import (
	"errors"
	"net/url"
	"strconv"
	"strings"
	"time"

	"spillway/internal/fanout"
	"spillway/internal/record"
	"spillway/internal/relay"
	"spillway/internal/stream"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
	"spillway/rtmp/amf"
)

// item is one thing that a player has asked for: a stream or a recording.
type item struct {
	stream    *stream.Stream
	recording *record.Recording
	format    fanout.Format
	skipCache bool
	fromNode  bool
	// position is where a recording goes on, and end where it stops, or negative.
	position, end time.Duration
	resuming      bool // the player has had all up to the position
	atNextKey     bool // it goes on from the first keyframe after the position
	duration      time.Duration
	done          func()
}

// chunks is the framing of RTMP viewers that have one message stream id.
type chunks uint32

func (chunks) AppendHeader(dst []byte, _, _ bool) []byte { return dst }
func (chunks) IsFile() bool                              { return false }

func (c chunks) AppendTag(dst []byte, t flv.Tag) []byte {
	return rtmp.AppendMessage(dst, rtmp.Message{Type: rtmp.MessageType(t.Type), StreamID: uint32(c), Timestamp: t.Timestamp, Payload: t.Body})
}

// AppendSilence sends no UnpublishNotify, which players take for the end.
func (c chunks) AppendSilence(dst []byte) []byte {
	return rtmp.AppendMessage(dst, rtmp.StreamDry(uint32(c)))
}

// formatFor gives a player only the enhanced codecs that it has named.
func formatFor(r *rtmp.Request) (fanout.Format, error) {
	stated := r.Conn.Capabilities
	f := fanout.Format{Framing: chunks(r.StreamID), Dialect: flv.Dialect{SideInfo: len(stated.FourCCs) > 0}}
	for _, codec := range []remux.Codec{remux.HEVC, remux.AV1, remux.VP9, "vp8", "vvc", remux.Opus, remux.FLAC, remux.AC3, remux.EAC3} {
		if !stated.Supports(flv.FourCC(codec)) {
			f.Refused += fanout.Codecs(codec)
		}
	}
	if stated.Multitrack {
		f.Video, f.Audio, f.Dialect.Multitrack = fanout.All, fanout.All, true
	}
	return f, f.ApplyQuery(r.Query)
}

func (g *Gateway) open(r *rtmp.Request) (*item, error) {
	format, err := formatFor(r)
	if err != nil {
		return nil, err
	}
	number := func(d time.Duration) []string { return []string{strconv.FormatInt(d.Milliseconds(), 10)} }
	grant, err := g.Gate.Play(r.Conn.Context(), request(r, url.Values{"start": number(r.Start), "duration": number(max(r.Duration, 0))}))
	if err != nil {
		return nil, err
	}
	it := &item{
		format: format, skipCache: r.Query.Get("start") == "next", done: grant.Done,
		position: max(r.Start, 0), end: -1, duration: r.Duration,
	}
	if r.Duration >= 0 {
		it.end = it.position + r.Duration
	}
	if err := g.find(it, r, grant.Path); err != nil {
		grant.Done()
		return nil, &rtmp.StatusError{Code: rtmp.CodePlayNotFound, Description: err.Error()}
	}
	return it, nil
}

// find falls back to the live stream for a start of 0, which librtmp sends
// unless it is told that the stream is live.
func (g *Gateway) find(it *item, r *rtmp.Request, path string) (err error) {
	id := r.Query.Get("recording")
	findRecording := func() bool {
		if g.Recordings != nil && (r.Start != rtmp.LiveOnly || id != "") {
			it.recording, _ = g.Recordings.Find(path, id) // the only error is that there is none
		}
		return it.recording != nil
	}
	if (r.Start >= 0 || id != "") && findRecording() {
		return nil
	}
	if r.Start > 0 || id != "" {
		return record.ErrNotFound
	}
	via := relay.ParseVia(r.Query.Get(relay.ViaArgument))
	s, err := g.Streams.Open(r.Conn.Context(), path, via)
	switch {
	case err == nil && !s.Ended():
		it.stream, it.fromNode = s, via != nil
		return nil
	case errors.Is(err, relay.ErrLoop):
		return err
	case findRecording():
		return nil
	}
	return relay.ErrAbsent
}

// announceVia tells another node where the media has been.
func (g *Gateway) announceVia(r *rtmp.Request, s *stream.Stream) error {
	body, err := amf.Append(nil, relay.ViaMessage, strings.Join(g.Streams.Via(s), ","))
	if err != nil {
		return err
	}
	return r.WriteMessage(rtmp.Message{Type: rtmp.TypeData, Payload: body})
}
