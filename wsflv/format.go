package wsflv

import (
	"net/url"

	"spillway/internal/media/fanout"
	"spillway/internal/media/liveflv"
	"spillway/internal/transport/httplive"
	"spillway/remux"
	"spillway/remux/flv"
)

// commonCodecs are those that mpegts.js takes. It raises an error on anything else.
var commonCodecs = fanout.Codecs(remux.H264, remux.HEVC, remux.AV1, remux.AAC, remux.MP3, remux.Opus, remux.FLAC)

var file = httplive.File{ContentType: "video/x-flv", Format: format}

func format(f httplive.Framing, selection fanout.Selection, query url.Values) (fanout.Format, error) {
	selection.Only = commonCodecs
	container := liveflv.Container{
		Framing: framing{f}, Dialect: flv.Dialect{BareFLAC: true}, ForBrowser: selection.ForBrowser,
	}
	err := container.ApplyQuery(&selection, query)
	return fanout.Format{Container: container, Selection: selection}, err
}

// framing makes a chunk or a message of the header, and of each tag.
type framing struct{ httplive.Framing }

func (framing) IsFile() bool { return true }

func (framing) AppendSilence(dst []byte) []byte { return dst }

func (f framing) AppendHeader(dst []byte, video, audio bool) []byte {
	return f.Close(flv.AppendHeader(f.Open(dst, flv.HeaderSize), video, audio))
}

func (f framing) AppendTag(dst []byte, t flv.Tag) []byte {
	return f.Close(flv.AppendTag(f.Open(dst, flv.TagOverhead+len(t.Body)), t))
}
