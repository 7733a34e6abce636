// Package everyformat passes a source's messages through a real stream to every muxer, for fuzzing.
// It fails the test if the timeline does not rise, or if what a muxer makes cannot be served or read back.
package everyformat

import (
	"context"
	"log/slog"
	"testing"

	"spillway/hls"
	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

// New starts a stream with one source. Calling finish closes that source, and then fetches all of the HLS.
func New(t testing.TB) (write func(stream.Message), finish func()) {
	s := Open(t)
	return s.Write, func() { s.Finish() }
}

// Stream is what [New] drives, for a test that also asks what came out.
type Stream struct {
	timeline
	pool    *fanout.Pool
	source  *stream.Source
	viewers viewers
	joined  int // the number of track lists that viewers have joined for
	done    bool
}

// Open starts a stream with one source. It is finished when the test ends, if not before.
func Open(t testing.TB) *Stream {
	s := &Stream{timeline: newTimeline(t), pool: fanout.NewPool()}
	hub := &stream.Hub{
		Log:      slog.New(slog.DiscardHandler),
		Settings: func(string) stream.Settings { return stream.Settings{} },
		Outputs: func(st *stream.Stream) []stream.Output {
			st.Frames().Subscribe(&s.timeline, stream.FromNow, contain.Stream)
			return []stream.Output{livehls.New(st, hls.Options{}), fanout.NewBroadcast(st.Frames(), s.pool)}
		},
	}
	var err error
	s.source, err = hub.Publish(context.Background(), "live/cam", stream.SourceInfo{Role: stream.Primary})
	testkit.Check(t, err)
	t.Cleanup(s.stop)
	return s
}

// Write takes the source's next message. New viewers join after each of the first changes of the tracks.
func (s *Stream) Write(m stream.Message) {
	const maxJoins = 4
	s.source.Write(m)
	if s.joined < min(s.trackLists, maxJoins) {
		s.joined++
		s.viewers.join(fanout.Of(s.source.Stream()))
	}
}

// Status returns the stream's.
func (s *Stream) Status() stream.Status { return s.source.Stream().Status() }

// Finish closes the source, and checks what every output has made of it.
func (s *Stream) Finish() {
	s.stop()
	s.viewers.check(s.t)
	if s.trackLists > 0 {
		packager := livehls.Of(s.source.Stream()).Packager()
		s.crawlHLS(packager, "/index.m3u8", false)
		s.crawlHLS(packager, "/ll.m3u8", false)
	}
}

func (s *Stream) stop() {
	if s.done {
		return
	}
	s.done = true
	s.source.Close(nil)
	s.viewers.running.Wait()
	s.pool.Wait()
}
