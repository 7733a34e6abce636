package stream

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"spillway/internal/contain"
	"spillway/remux"
)

// This file is how sources come and go. A source that has connected is a newcomer until it has given a keyframe, or
// audio if that is all it has. Only then does it take its role's place, and so get rid of whoever holds that.

// suspicion is the silence after which a newcomer waits rather than is refused.
const suspicion = 500 * time.Millisecond

// ErrReplaced ends a source whose place a newcomer has taken.
var ErrReplaced = errors.New("replaced by a new publisher")

// attach returns neither a source nor an error if the caller should try again after a wait.
func (s *Stream) attach(info SourceInfo) (_ *Source, wait time.Duration, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Ended() {
		return nil, 0, nil
	}
	rivals := s.withRole(info.Role)
	for _, rival := range rivals {
		switch quiet := time.Since(rival.lastMedia); {
		case rival.info.Kind.Yields(), info.Kind.Yields() && !rival.placed:
		case info.Kind.Yields(), quiet < suspicion:
			return nil, 0, ErrBusy
		case quiet < silentAfter:
			return nil, min(silentAfter-quiet, suspicion/2), nil
		}
	}
	if !s.carry(info.Names) {
		return nil, 0, nil
	}
	source := newSource(s, info)
	s.sources = append(s.sources, source)
	s.promiseAudio(source)
	s.reconcileOutputs()
	source.log.Info("source connected", "protocol", info.Protocol, "agent", info.Agent)
	for _, rival := range rivals { // once the newcomer is in, so that the stream cannot end between them
		if !rival.placed && rival.info.Kind.Yields() == info.Kind.Yields() {
			s.expel(rival, ErrReplaced)
		}
	}
	return source, 0, nil
}

// withRole returns a copy of the list, which stays right while its sources are expelled.
func (s *Stream) withRole(role Role) []*Source {
	return slices.DeleteFunc(slices.Clone(s.sources), func(source *Source) bool {
		return source.info.Role.isBackup() != role.isBackup()
	})
}

// holder returns the source that has a role's place, or nil.
func (s *Stream) holder(isBackup bool) *Source {
	for _, source := range s.sources {
		if source.placed && source.info.Role.isBackup() == isBackup {
			return source
		}
	}
	return nil
}

// isOutranked reports whether a newcomer's place is held by a source that need not give it up.
func (s *Stream) isOutranked(newcomer *Source) bool {
	holder := s.holder(newcomer.info.Role.isBackup())
	return holder != nil && holder != newcomer && !holder.info.Kind.Yields() &&
		(newcomer.info.Kind.Yields() || holder.sending())
}

// place is called at each keyframe of a source that is off air. One that is outranked is expelled at the next tick,
// as its normaliser is still running.
func (s *Stream) place(newcomer *Source) {
	if newcomer.placed || newcomer.gone || s.isOutranked(newcomer) {
		return
	}
	outgoing := s.holder(newcomer.info.Role.isBackup())
	if outgoing != nil {
		s.expel(outgoing, ErrReplaced)
	}
	newcomer.placed = true
}

// promiseAudio keeps the viewers' audio track through an encoder that has none. A pull gets what its origin
// has promised.
func (s *Stream) promiseAudio(source *Source) {
	i := slices.IndexFunc(s.timeline.tracks, func(t trackState) bool { return t.track.Kind == remux.Audio })
	if i >= 0 && source != s.onAir && source.info.Via == nil {
		source.normaliser.Expect(s.timeline.tracks[i].track)
	}
}

// expel is detach for a source that has to be told.
func (s *Stream) expel(source *Source, cause error) {
	if source.gone {
		return
	}
	s.detach(source, cause)
	if source.info.Disconnect != nil {
		source.info.Disconnect(cause)
	}
}

func (s *Stream) expelAll(cause error) {
	for _, source := range slices.Clone(s.sources) {
		s.expel(source, cause)
	}
}

func (s *Stream) detach(source *Source, cause error) {
	if source.placed || s.holder(source.info.Role.isBackup()) == nil { // its last frames must replace nobody
		_ = contain.Source.Of(s.Path).Run(source.normaliser.Flush) // it is leaving anyway
	}
	source.gone = true
	s.sources = slices.DeleteFunc(s.sources, func(other *Source) bool { return other == source })
	why := "closed"
	if cause != nil {
		why = cause.Error()
	}
	source.leaveLog().Info("source left", "cause", why)
	if source.meter.frames > 0 {
		s.leftAt = time.Now()
	}
	if s.onAir == source {
		s.onAir = nil
		s.whyOffAir = fmt.Sprintf("the %s left: %s", source.info.Role, why)
		s.timeline.finish()
		s.Frames().Interrupt(ErrSourceLeft)
		if !errors.Is(cause, ErrReplaced) { // or else the newcomer follows
			s.reconsider()
		}
	}
	s.endIfAbandoned()
}

// Expel gets rid of the sources. The viewers wait for another.
func (s *Stream) Expel(cause error) { s.locked(func() { s.expelAll(cause) }) }

// Yield gets rid of the sources, because another node owns the stream from now
// on. The viewers wait for its copy for at least so long, whatever the grace period.
func (s *Stream) Yield(cause error, wait time.Duration) {
	s.locked(func() {
		s.keptUntil = time.Now().Add(wait)
		s.last.Kind = Copy
		s.expelAll(cause)
	})
}

// HasPublisher reports whether a source that does not yield has its place, or may well be about to take it.
func (s *Stream) HasPublisher() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.sources, func(source *Source) bool {
		return !source.info.Kind.Yields() && (source.placed || time.Since(source.lastMedia) < silentAfter)
	})
}
