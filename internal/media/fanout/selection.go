package fanout

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"spillway/remux"
)

// Choice picks the tracks of one kind.
type Choice int

// The choices besides [Track].
const (
	First Choice = iota
	// Largest is the video with the most pixels.
	Largest
	All
	None
)

// Track is the choice of one track.
func Track(id uint8) Choice { return None + 1 + Choice(id) }

func (c Choice) isUsual() bool        { return c < None }
func (c Choice) allows(id uint8) bool { return c < None || c == Track(id) }

// Selection says which of a stream's tracks a viewer gets. The zero value takes the first of each kind.
type Selection struct {
	Video, Audio Choice
	// Refused lists codecs that the player cannot take, and Only, if it is not
	// empty, the only ones that it can. See [Codecs].
	Refused, Only string
	// ForBrowser leaves out the tracks and the frames that stop browsers.
	ForBrowser bool
	// AllAAC lets such a player have those tracks too.
	AllAAC bool
	// FixedVideo ends the viewer when a video track is added, even if its player could take it.
	FixedVideo bool
}

// Codecs makes a list for a [Selection].
func Codecs(codecs ...remux.Codec) string {
	var list strings.Builder
	for _, c := range codecs {
		list.WriteString("," + string(c) + ",")
	}
	return list.String()
}

// Takes reports whether the player can take the codec.
func (s Selection) Takes(c remux.Codec) bool {
	return !strings.Contains(s.Refused, Codecs(c)) && (s.Only == "" || strings.Contains(s.Only, Codecs(c)))
}

// ApplyQuery reads the arguments that all live formats share.
func (s *Selection) ApplyQuery(query url.Values) error {
	for name, choice := range map[string]*Choice{"video": &s.Video, "audio": &s.Audio} {
		value := query.Get(name)
		if id, err := strconv.ParseUint(value, 10, 8); err == nil {
			*choice = Track(uint8(id))
		} else if value == "none" {
			*choice = None
		} else if value != "" {
			return fmt.Errorf("%s must be a track's id or none", name)
		}
	}
	// Whoever names a track gets one of each kind.
	if s.Video > None && s.Audio == All {
		s.Audio = First
	} else if s.Audio > None && s.Video == All {
		s.Video = First
	}
	if query.Get("codecs") == "all" || query.Get("tracks") == "all" {
		s.Refused, s.Only = "", ""
		s.AllAAC = true
	}
	if query.Get("tracks") == "all" {
		s.Video, s.Audio = All, All
	}
	return nil
}

// choose returns nothing if a track that was asked for by id is missing.
func (s Selection) choose(tracks []*remux.Track, carries func(*remux.Track) bool) (chosen []*remux.Track) {
	for i, kind := range []remux.Kind{remux.Video, remux.Audio} {
		choice := []Choice{s.Video, s.Audio}[i]
		fitting := slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool {
			return t.Kind != kind || !choice.allows(t.ID) || !s.Takes(t.Codec) || !carries(t) ||
				s.ForBrowser && !s.AllAAC && t.StopsBrowsers()
		})
		if choice > None && len(fitting) == 0 {
			return nil
		}
		if choice == Largest {
			slices.SortStableFunc(fitting, func(a, b *remux.Track) int {
				return cmp.Compare(b.Width*b.Height, a.Width*a.Height)
			})
		}
		if choice != All {
			fitting = fitting[:min(1, len(fitting))]
		}
		chosen = append(chosen, fitting...)
	}
	return chosen
}

// follows reports whether the selection allows a viewer to go on with other tracks.
func (s Selection) follows(before, after []*remux.Track) bool {
	isNewVideo := func(t *remux.Track) bool { return t.Kind == remux.Video && !slices.ContainsFunc(before, t.Is) }
	return !s.FixedVideo || !slices.ContainsFunc(after, isNewVideo)
}
