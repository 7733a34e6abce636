package record

import (
	"cmp"
	"errors"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// subscriber passes what is to be recorded on to a writer. It belongs to the recorder's goroutine.
type subscriber struct {
	recorder *recorder
	writer   writer

	source    *stream.SourceInfo // on air, or nil
	recording bool               // that source's frames
	dropped   bool               // some, since the last report
}

func (s *subscriber) run() {
	r, w := s.recorder, &s.writer
	defer w.finish()
	for tick, goesOn := time.Tick(flushInterval), true; goesOn; {
		select {
		case <-tick:
		case <-r.subscription.Wake():
		}
		before := w.problem
		if w.checkFile() {
			r.store.log.Error("a recording has lost media, and goes on in a new file", "stream", r.path, "cause",
				errRemoved)
			r.set(func() { r.lostAt = time.Now() })
		}
		goesOn = r.subscription.Deliver()
		s.contain(w.flush)
		s.contain(s.followSettings)
		if s.dropped {
			s.dropped = false
			w.problem = cmp.Or(w.problem, errSlowDisk)
		}
		s.report(before, w.problem)
	}
}

// contain treats a panic as a failure of the disk: the file keeps what it has, and another starts at a keyframe.
func (s *subscriber) contain(step func()) {
	scope := contain.Recording.Of(s.recorder.path)
	if err := scope.Run(step); err != nil {
		_ = scope.Run(func() { s.writer.fail(err) })
	}
}

// report logs each change between working and not.
func (s *subscriber) report(before, problem error) {
	r := s.recorder
	r.set(func() { r.problem = problem })
	if problem != nil && before == nil {
		r.store.log.Error("recording has stopped, and resumes when it can", "stream", r.path, "cause", problem)
	} else if problem == nil && before != nil {
		r.store.log.Info("recording has resumed", "stream", r.path)
	}
}

func (s *subscriber) setRecording(on bool) {
	s.recording = on
	s.recorder.set(func() { s.recorder.wanted = on })
}

// followSettings ends the recording, or starts another, if record has changed while a source is on air.
func (s *subscriber) followSettings() {
	if s.source == nil || s.recorder.wants(*s.source, s.recording) == s.recording {
		return
	}
	if s.setRecording(!s.recording); !s.recording {
		s.writer.finish()
		return
	}
	source := *s.source
	source.Since = time.Now()
	source.Type = "" // it must not replace what this same publish has recorded
	s.writer.onAir(source)
}

func (s *subscriber) OnAir(source stream.SourceInfo) {
	s.source = &source
	s.setRecording(s.recorder.wants(source, s.recording))
	if s.recording {
		s.contain(func() { s.writer.onAir(source) })
	} else {
		s.contain(s.writer.skip)
	}
}

func (s *subscriber) Begin(tracks []*remux.Track) { s.contain(func() { s.writer.begin(tracks) }) }

func (s *subscriber) WriteFrame(f *remux.Frame) {
	if s.recording {
		s.contain(func() { s.writer.write(f) })
	} else {
		s.writer.opening = false
	}
}

// Interrupt closes the file, so that all of it can be played while the stream waits for a source.
func (s *subscriber) Interrupt(cause error) {
	s.source = nil
	if errors.Is(cause, stream.ErrBehind) {
		s.dropped = true
		s.contain(s.writer.skip)
	} else {
		s.contain(s.writer.closeFile)
	}
}

func (s *subscriber) End(error) { s.source = nil }
