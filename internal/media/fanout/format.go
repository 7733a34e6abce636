package fanout

import (
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"spillway/remux"
	"spillway/remux/flv"
	"spillway/remux/fmp4"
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

// MP4Framing wraps the pieces of an MP4 for one transport. Its values must be comparable.
type MP4Framing interface {
	// AppendPiece appends an initialisation section or a fragment.
	AppendPiece(dst, piece []byte) []byte
	// HasMessages reports whether the viewer gets the pieces apart, and so can take a new initialisation section.
	HasMessages() bool
}

// Choice picks the tracks of one kind.
type Choice int

// The choices besides [Track].
const (
	First Choice = iota
	None
	All
)

// Track is the choice of one track.
func Track(id uint8) Choice { return All + 1 + Choice(id) }

func (c Choice) allows(id uint8) bool { return c == First || c == All || c == Track(id) }

// Format is all that decides a viewer's bytes.
type Format struct {
	// One of Framing and MP4 is set.
	Framing      Framing
	MP4          MP4Framing
	Dialect      flv.Dialect
	Video, Audio Choice
	// Refused lists codecs that the player cannot take, and Only, if it is not
	// empty, the only ones that it can. See [Codecs].
	Refused, Only string
	// ForBrowser is for a player that takes no track beyond those that it began with, and none that stops browsers.
	ForBrowser bool
	// AllAAC lets such a player have those too.
	AllAAC bool
	// FixedVideo ends the viewer when a video track is added, even if its player could take it.
	FixedVideo bool
}

// CommonFLV is what mpegts.js takes, less the framing. It raises an error on anything else.
func CommonFLV() Format { return Format{Dialect: flv.Dialect{BareFLAC: true}, Only: commonCodecs} }

var commonCodecs = Codecs(remux.H264, remux.HEVC, remux.AV1, remux.AAC, remux.MP3, remux.Opus, remux.FLAC)

// ContentType is that of a response in the format.
func (f Format) ContentType() string {
	if f.MP4 != nil {
		return "video/mp4"
	}
	return "video/x-flv"
}

func (f Format) isFLVFile() bool { return f.Framing != nil && f.Framing.IsFile() }

// Codecs makes a list for a [Format].
func Codecs(codecs ...remux.Codec) string {
	var list strings.Builder
	for _, c := range codecs {
		list.WriteString("," + string(c) + ",")
	}
	return list.String()
}

// Takes reports whether the player can take the codec.
func (f Format) Takes(c remux.Codec) bool {
	return !strings.Contains(f.Refused, Codecs(c)) && (f.Only == "" || strings.Contains(f.Only, Codecs(c)))
}

// ApplyQuery reads the arguments that all transports share.
func (f *Format) ApplyQuery(query url.Values) error {
	for name, choice := range map[string]*Choice{"video": &f.Video, "audio": &f.Audio} {
		value := query.Get(name)
		if id, err := strconv.ParseUint(value, 10, 8); err == nil {
			*choice, f.Dialect.Multitrack = Track(uint8(id)), false
		} else if value == "none" {
			*choice = None
		} else if value != "" {
			return fmt.Errorf("%s must be a track's id or none", name)
		}
	}
	if query.Get("codecs") == "all" || query.Get("tracks") == "all" {
		f.Refused, f.Only, f.AllAAC = "", "", true
	}
	if query.Get("tracks") == "all" {
		f.Video, f.Audio, f.Dialect = All, All, flv.Dialect{Multitrack: true, SideInfo: true}
	}
	if query.Get("hevc") == "legacy" {
		f.Dialect.LegacyHEVC = true
		f.Refused = strings.ReplaceAll(f.Refused, Codecs(remux.HEVC), "")
	}
	return nil
}

// choose returns nothing if a track that was asked for by id is missing.
func (f Format) choose(tracks []*remux.Track) (chosen []*remux.Track) {
	for i, kind := range []remux.Kind{remux.Video, remux.Audio} {
		choice := []Choice{f.Video, f.Audio}[i]
		fitting := slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool {
			return t.Kind != kind || !choice.allows(t.ID) || !f.Takes(t.Codec) || f.MP4 != nil && !fmp4.Carries(t) ||
				f.ForBrowser && !f.AllAAC && t.StopsBrowsers()
		})
		if choice > All && len(fitting) == 0 {
			return nil
		}
		if choice != All || !f.Dialect.Multitrack {
			fitting = fitting[:min(1, len(fitting))]
		}
		chosen = append(chosen, fitting...)
	}
	return chosen
}

// follows reports whether a player that has had one set of tracks can go on with another.
func (f Format) follows(before, after []*remux.Track) bool {
	if f.MP4 != nil {
		return f.MP4.HasMessages() || slices.EqualFunc(before, after, needsNoNewInit)
	}
	if f.Framing.IsFile() {
		if gainsKind := len(before) == 1 && len(after) == 2 && after[0].Kind != after[1].Kind; gainsKind &&
			!f.ForBrowser && f.Video != All {
			after = slices.DeleteFunc(slices.Clone(after), func(t *remux.Track) bool { return !t.Is(before[0]) })
		}
		return slices.EqualFunc(before, after, func(a, b *remux.Track) bool {
			return a.Codec == b.Codec && (!f.ForBrowser || canEase(a, b))
		})
	}
	isNewVideo := func(t *remux.Track) bool { return t.Kind == remux.Video && !slices.ContainsFunc(before, t.Is) }
	if f.FixedVideo && slices.ContainsFunc(after, isNewVideo) {
		return false
	}
	for _, a := range before {
		if i := slices.IndexFunc(after, a.Is); i >= 0 && after[i].Codec != a.Codec && !f.Dialect.Multitrack {
			return false
		}
	}
	return true
}
