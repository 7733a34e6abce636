// Package liveflv is FLV as a live format: in a file, in RTMP's messages, or as bare tags.
package liveflv

import (
	"net/url"
	"slices"
	"strings"

	"spillway/internal/media/fanout"
	"spillway/remux"
	"spillway/remux/flv"
)

// Framing wraps tags for one transport. Its values must be comparable.
type Framing interface {
	// AppendHeader appends what comes before a viewer's first tag.
	AppendHeader(dst []byte, video, audio bool) []byte
	AppendTag(dst []byte, t flv.Tag) []byte
	// AppendSilence appends what says that the source has gone, if anything.
	AppendSilence(dst []byte) []byte
	// IsFile reports whether the viewer reads an FLV file, whose header fixes
	// the tracks and whose times are signed.
	IsFile() bool
}

// Container is a [fanout.Container].
type Container struct {
	Framing Framing
	Dialect flv.Dialect
	// ForBrowser is for mpegts.js, which takes no track beyond those that it began with.
	ForBrowser bool
}

// ApplyQuery reads a viewer's arguments, for the container and for its selection of tracks.
func (c *Container) ApplyQuery(s *fanout.Selection, query url.Values) error {
	if err := s.ApplyQuery(query); err != nil {
		return err
	}
	if query.Get("tracks") == "all" {
		c.Dialect = flv.Dialect{SideInfo: true}
	}
	c.Dialect.Multitrack = s.Video == fanout.All || s.Audio == fanout.All
	if query.Get("hevc") == "legacy" {
		c.Dialect.LegacyHEVC = true
		s.Refused = strings.ReplaceAll(s.Refused, fanout.Codecs(remux.HEVC), "")
	}
	return nil
}

// Carries is true, as FLV has a place for every codec that a source can bring.
func (Container) Carries(*remux.Track) bool { return true }

// For drops the parts of the dialect that no track needs.
func (c Container) For(tracks []*remux.Track) fanout.Container {
	has := func(is func(*remux.Track) bool) bool { return slices.ContainsFunc(tracks, is) }
	d := &c.Dialect
	d.LegacyHEVC = d.LegacyHEVC && has(func(t *remux.Track) bool { return t.Codec == remux.HEVC })
	d.BareFLAC = d.BareFLAC && has(func(t *remux.Track) bool { return t.Codec == remux.FLAC })
	d.Multitrack = d.Multitrack && has(func(t *remux.Track) bool { return t.ID > 0 })
	d.SideInfo = d.SideInfo && (d.Multitrack || has(func(t *remux.Track) bool { return !flv.Legacy(t.Codec) }))
	return c
}

// Follows lets a file keep only its codecs, though any player but a browser takes a track of the other kind too.
// Messages may bring any tracks, but another codec only to a player that knows of several.
func (c Container) Follows(before, after []*remux.Track) bool {
	if !c.Framing.IsFile() {
		return c.Dialect.Multitrack || !slices.ContainsFunc(before, func(a *remux.Track) bool {
			i := slices.IndexFunc(after, a.Is)
			return i >= 0 && after[i].Codec != a.Codec
		})
	}
	gainsKind := len(before) == 1 && len(after) == 2 && after[0].Kind != after[1].Kind
	if gainsKind && !c.ForBrowser && !c.Dialect.Multitrack {
		after = slices.DeleteFunc(slices.Clone(after), func(t *remux.Track) bool { return !t.Is(before[0]) })
	}
	return slices.EqualFunc(before, after, func(a, b *remux.Track) bool {
		return a.Codec == b.Codec && (!c.ForBrowser || canEase(a, b))
	})
}

// NewMuxer returns one that eases changes if it writes a file.
func (c Container) NewMuxer() fanout.Muxer {
	if c.Framing.IsFile() {
		return &fileMuxer{muxer: muxer{Container: c}}
	}
	return &muxer{Container: c}
}
