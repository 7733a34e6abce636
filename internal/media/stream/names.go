package stream

import (
	"errors"
	"slices"
)

// maxNames is far above the renditions of any ladder.
const maxNames = 64

var errGuarded = errors.New("it now carries media with other guards, so its viewers are checked again")

// Names lists the other paths whose media the stream has carried, such as a ladder's renditions. A viewer must pass
// their guards too. The list only grows, since old media stays in the playlists, and it never gains a name
// that an admitted viewer has not in effect passed: the stream starts anew instead.
func (s *Stream) Names() []string { return *s.names.Load() }

// Carry says that the source is about to send the media of more paths. If that
// starts the stream anew, the source is disconnected.
func (source *Source) Carry(names []string) {
	source.locked(func() { source.stream.carry(names) })
}

// carry reports whether the stream goes on.
func (s *Stream) carry(more []string) bool {
	names := slices.Clip(s.Names())
	for _, name := range more {
		if name == s.Path || slices.Contains(names, name) {
			continue
		}
		if len(names) >= maxNames || s.hub.AddsGuards != nil && s.hub.AddsGuards(s.Path, name) {
			s.drop(errGuarded)
			return false
		}
		names = append(names, name)
	}
	s.names.Store(&names)
	return true
}
