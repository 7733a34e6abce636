package rtmpserver

import (
	"errors"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"spillway/internal/access/auth"
	"spillway/internal/media/fanout"
	"spillway/internal/media/liveflv"
	"spillway/internal/media/record"
	"spillway/internal/media/stream"
	"spillway/internal/transport/relay"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
	"spillway/rtmp/amf"
)

// item is one thing that a player has asked for: a stream, a recording, or a stream to wait for.
type item struct {
	stream    *stream.Stream
	recording *record.Recording
	awaited   *auth.Viewer // for a stream that is not there yet
	container liveflv.Container
	selection fanout.Selection
	skipCache bool
	fromNode  bool
	duration  time.Duration // negative for all that there is
	done      func()

	// position is where a recording goes on, and end where it stops if it has a duration.
	position, end time.Duration
	resuming      bool // the player has had all up to the position
}

// chunks is the framing of RTMP viewers that have one message stream id.
type chunks uint32

func (chunks) AppendHeader(dst []byte, _, _ bool) []byte { return dst }
func (chunks) IsFile() bool                              { return false }

func (c chunks) AppendTag(dst []byte, t flv.Tag) []byte {
	return rtmp.AppendMessage(dst, rtmp.Message{
		Type: rtmp.MessageType(t.Type), StreamID: uint32(c), Timestamp: t.Timestamp, Payload: t.Body,
	})
}

// AppendSilence sends no UnpublishNotify, which players take for the end.
func (c chunks) AppendSilence(dst []byte) []byte {
	return rtmp.AppendMessage(dst, rtmp.StreamDry(uint32(c)))
}

// format counts any message stream but the first as unusual, since a player can use any number of them.
func (it *item) format() fanout.Format {
	id, _ := it.container.Framing.(chunks)
	return fanout.Format{Container: it.container, Selection: it.selection, Unusual: id > 1}
}

// choose gives a player only the enhanced codecs that it has named.
func (it *item) choose(r *rtmp.Request) error {
	stated := r.Conn.Capabilities
	it.container.Framing = chunks(r.StreamID)
	it.container.Dialect.SideInfo = len(stated.FourCCs) > 0
	for _, codec := range []remux.Codec{
		remux.HEVC, remux.AV1, remux.VP9, "vp8", "vvc", remux.Opus, remux.FLAC, remux.AC3, remux.EAC3,
	} {
		if !stated.Supports(flv.FourCC(codec)) {
			it.selection.Refused += fanout.Codecs(codec)
		}
	}
	if stated.Multitrack {
		it.selection.Video, it.selection.Audio = fanout.All, fanout.All
	}
	return it.container.ApplyQuery(&it.selection, r.Query)
}

func (svc *Service) open(r *rtmp.Request) (*item, error) {
	it := &item{
		skipCache: r.Query.Get("start") == "next",
		position:  max(r.Start, 0), end: max(r.Start, 0) + r.Duration, duration: r.Duration,
	}
	if err := it.choose(r); err != nil {
		return nil, err
	}
	number := func(d time.Duration) []string { return []string{strconv.FormatInt(d.Milliseconds(), 10)} }
	asked := request(r, url.Values{"start": number(r.Start), "duration": number(max(r.Duration, 0))})
	asked.Path = withoutFileType(asked.Path)
	asked.Via = relay.ParseVia(r.Query.Get(relay.ViaArgument))
	it.fromNode = asked.Via != nil
	viewer, err := svc.Gate.Play(r.Conn.Context(), asked)
	if err != nil {
		return nil, err
	}
	it.done = viewer.Close
	if err := svc.find(it, r, viewer); err != nil {
		viewer.Close()
		if isDenial(err) {
			return nil, err
		}
		return nil, &rtmp.StatusError{Code: rtmp.CodePlayNotFound, Description: err.Error()}
	}
	return it, nil
}

// withoutFileType reads the specification's names for files, such as mp4:cam.m4v, as the stream's.
func withoutFileType(streamPath string) string {
	dir, name := path.Split(streamPath)
	switch kind, file, _ := strings.Cut(name, ":"); {
	case file != "" && (kind == "mp4" || kind == "mp3" || kind == "flv"):
		return dir + strings.TrimSuffix(file, path.Ext(file))
	default:
		return streamPath
	}
}

// find falls back to the live stream for a start of 0, which librtmp sends
// unless it is told that the stream is live.
func (svc *Service) find(it *item, r *rtmp.Request, viewer *auth.Viewer) error {
	id := r.Query.Get("recording")
	onlyRecorded := r.Start > 0 || id != ""
	if onlyRecorded || r.Start == 0 {
		if err := svc.findRecording(it, r, viewer, onlyRecorded); err == nil || onlyRecorded {
			return err
		}
	}
	s, err := viewer.Stream(r.Conn.Context())
	switch {
	case err == nil && !s.Ended():
		it.stream = s
		it.selection.FixedVideo = it.fromNode // it must ask again when a rendition joins, to learn its name
	case errors.Is(err, relay.ErrLoop):
		return err
	case r.Start == rtmp.LiveOrRecorded && svc.findRecording(it, r, viewer, false) == nil:
	case isDenial(err):
		return err
	case r.Waits && !it.fromNode:
		it.awaited = viewer
	default:
		return stream.ErrAbsent
	}
	return nil
}

// findRecording counts it as a refusal that recordings are not public only for a player that named one.
func (svc *Service) findRecording(it *item, r *rtmp.Request, viewer *auth.Viewer, named bool) error {
	if !svc.Gate.HasRecordings() || !named && !svc.Gate.Config().For(viewer.Path()).RecordingsPublic {
		return record.ErrNotFound
	}
	id := r.Query.Get("recording")
	recording, err := viewer.Recording(r.Conn.Context(), auth.Selector{ID: id, Newest: id == "" || id == "latest"})
	it.recording = recording
	return err
}

func isDenial(err error) bool {
	_, is := errors.AsType[*auth.Denial](err)
	return is
}

// announceVia tells another node where the media has been, and whose it is.
func announceVia(r *rtmp.Request, s *stream.Stream) error {
	via, names := relay.Provenance(s)
	body, err := amf.Append(nil, relay.ViaMessage, via, names)
	if err != nil {
		return err
	}
	return r.WriteMessage(rtmp.Message{Type: rtmp.TypeData, Payload: body})
}
