package stream

import (
	"spillway/internal/contain"
	"spillway/remux"
)

// A panic ends the source whose media was being read, unless it is in an output that all viewers depend on.

// contain runs a step for a source, with the stream's lock held.
func (source *Source) contain(step func()) {
	s := source.stream
	if err := contain.Source.Of(s.Path).Run(step); err != nil {
		source.normaliser = remux.Normaliser{} // what it holds would panic again
		s.contain(func() { s.expel(source, err) })
	}
	s.dropIfFailed()
}

// contain runs a step for the whole stream, with its lock held.
func (s *Stream) contain(step func()) {
	if err := contain.Stream.Of(s.Path).Run(step); err != nil {
		s.timeline.failure = err
	}
	s.dropIfFailed()
}

func (s *Stream) dropIfFailed() {
	if s.timeline.failure == nil || s.Ended() {
		return
	}
	for _, source := range s.sources {
		if source != nil {
			source.normaliser = remux.Normaliser{}
		}
	}
	_ = contain.Stream.Of(s.Path).Run(func() { s.drop(s.timeline.failure) })
}
