package stream

import (
	"cmp"
	"fmt"
	"time"
)

const (
	// silentAfter is how long a source may send nothing and keep its place.
	silentAfter = 2 * time.Second
	// steadiness is how long the primary must be back before it takes over again.
	steadiness = 5 * time.Second
)

// Role is a source's rank.
type Role string

// The roles.
const (
	Primary Role = "primary"
	Backup  Role = "backup"
)

// ErrBadRole refuses any other.
var ErrBadRole = fmt.Errorf("role must be %s or %s", Primary, Backup)

// ParseRole reads the role argument of a publisher.
func ParseRole(text string) (Role, error) {
	role := cmp.Or(Role(text), Primary)
	if role != Primary && role != Backup {
		return "", ErrBadRole
	}
	return role, nil
}

func (r Role) isBackup() bool { return r == Backup }

// Pin prefers one role's source from now on. The empty role undoes that.
func (s *Stream) Pin(role Role) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if role != "" {
		sources := s.withRole(role)
		if len(sources) == 0 {
			return fmt.Errorf("the stream has no %s", role)
		}
		for _, source := range sources {
			source.steadySince = time.Now().Add(-steadiness)
		}
	}
	s.pinned = role
	return nil
}

func (source *Source) sending() bool {
	return source != nil && source.hasMedia && time.Since(source.lastMedia) < silentAfter
}

// ready reports whether the source can go on air now. That is at a keyframe,
// and never at one so old that viewers would see a moment twice.
func (source *Source) ready() bool {
	return source != nil && source.cache.Key() != nil && !source.keyAt.Before(source.stream.lastMedia)
}

// successor returns the source that should replace the one on air now, if any, and why.
func (s *Stream) successor() (*Source, string) {
	preferred, other := s.holder(s.pinned.isBackup()), s.holder(!s.pinned.isBackup())
	if s.onAir == nil {
		switch {
		case preferred.ready() && (preferred.sending() || !other.sending()):
			return preferred, s.whyOffAir
		case other.ready():
			return other, s.whyOffAir
		}
		return nil, ""
	}
	standby := s.holder(!s.onAir.info.Role.isBackup())
	switch {
	case !standby.sending() || !standby.ready():
		return nil, ""
	case !s.onAir.sending():
		return standby, fmt.Sprintf("the %s sent nothing for %v", s.onAir.info.Role, silentAfter)
	case standby != preferred || time.Since(standby.steadySince) < steadiness:
		return nil, ""
	case s.pinned != "":
		return standby, "an operator chose it"
	}
	return standby, fmt.Sprintf("the primary has been steady for %v", steadiness)
}

// reconsider changes the source if it should and can.
func (s *Stream) reconsider() {
	next, cause := s.successor()
	if next == nil || s.Ended() {
		return
	}
	s.timeline.finish()
	s.onAir = next
	overlaps := s.lastMedia.After(next.steadySince)
	s.lastMedia = next.lastMedia
	event := Event{Type: SourceChanged, Source: next.info, Cause: cause}
	if s.startedAt.IsZero() {
		s.startedAt = time.Now()
		event.Type = Started
		next.log.Info("stream started", "tracks", describe(next.cache.Tracks()))
	} else {
		s.counts.sourceChanges++
		next.log.Info("source changed", "cause", cause, "tracks", describe(next.cache.Tracks()))
	}
	s.last = next.info
	s.reconcileOutputs()
	s.shareMetadata()
	s.Frames().OnAir(next.info)
	s.timeline.splice(&next.cache, overlaps)
	next.cache.Empty()
	s.announce(event)
}
