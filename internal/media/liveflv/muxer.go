package liveflv

import (
	"time"

	"spillway/internal/media/fanout"
	"spillway/remux"
	"spillway/remux/flv"
)

// muxer is a [fanout.Muxer] and a [fanout.Notifier].
type muxer struct {
	Container
	body []byte // scratch
}

func (*muxer) Traits() fanout.Traits { return fanout.Traits{} }

func (m *muxer) Entry(e fanout.Entry) fanout.Preamble {
	c := m.Container
	return func() (opening, configs []byte) {
		for _, t := range e.Tracks {
			configs = c.appendConfig(configs, e.At, t)
		}
		for _, frame := range e.Earlier {
			configs = c.Framing.AppendTag(configs, c.Dialect.Frame(nil, &frame))
		}
		return c.appendOpening(nil, e), configs
	}
}

// appendOpening stamps the metadata 0, as FFmpeg takes any other for a track of subtitles.
// A [TagReader] restamps the tags from the first one on, and so needs the true time.
func (c Container) appendOpening(b []byte, e fanout.Entry) []byte {
	if c.Framing != (Tags{}) {
		e.At = 0
	}
	b = c.Framing.AppendHeader(b, e.Tracks[0].Kind == remux.Video, e.Tracks[len(e.Tracks)-1].Kind == remux.Audio)
	metadata := c.Dialect.Metadata(e.Tracks, flv.Milliseconds(e.At))
	return c.Framing.AppendTag(b, withFields(metadata, e.Tracks, e.Metadata))
}

// AppendMetadata tells only a [TagReader], for the reason that appendOpening gives.
func (m *muxer) AppendMetadata(b []byte, e fanout.Entry) []byte {
	if m.Framing != (Tags{}) {
		return b
	}
	return m.appendOpening(b, e)
}

func (m *muxer) AppendChange(b []byte, at time.Duration, changed *remux.Track, _ []*remux.Track) []byte {
	return m.appendConfig(b, at, changed)
}

func (c Container) appendConfig(b []byte, at time.Duration, t *remux.Track) []byte {
	for _, tag := range c.Dialect.Config(t, flv.Milliseconds(at)) {
		b = c.Framing.AppendTag(b, tag)
	}
	return b
}

func (m *muxer) AppendFrame(b []byte, frame remux.Frame, _ []*remux.Track) []byte {
	tag := m.Dialect.Frame(m.body[:0], &frame)
	m.body = tag.Body
	return m.Framing.AppendTag(b, tag)
}

func (m *muxer) AppendInterruption(b []byte) []byte { return m.Framing.AppendSilence(b) }
