package record

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"spillway/hls"
	"spillway/remux"
	"spillway/remux/fmp4"
)

// Archive returns the recording for HLS: all of it, or if window is above 0,
// that much of its end.
func (r *Recording) Archive(window time.Duration) hls.Archive {
	segments := r.segments
	if window > 0 {
		segments = segments[r.segmentAt(max(r.Length()-max(window, 40*time.Second), 0)):]
	}
	// A file that someone has deleted leaves a hole, which a playlist cannot number.
	for i, s := range slices.Backward(segments) {
		if i > 0 && segments[i-1].sequence()+1 != s.sequence() {
			segments = segments[i:]
			break
		}
	}
	a := hls.Archive{
		Folder: r.ID, FirstSequence: segments[0].sequence(), Growing: r.Growing,
		Sliding: window > 0 || r.Growing && (r.store.config().RecordMaxAge > 0 || r.store.config().RecordMaxSize > 0),
		Load: func(i int) ([]*remux.Frame, error) {
			l, err := r.store.load(segments[i], false)
			if err != nil {
				return nil, err
			}
			return l.frames, nil
		},
	}
	tracks := r.periodTracks(segments)
	var period, last int64
	for i, s := range segments {
		if i == 0 {
			period = s.file.period
		} else if s.file.period != last {
			period++
		}
		last = s.file.period
		a.Segments = append(a.Segments, hls.ArchiveSegment{
			Start: s.start(), Duration: s.end() - s.start(), Date: s.file.date.Add(milliseconds(s.from.Timestamp)),
			Period: period, Tracks: tracks[last],
		})
	}
	return a
}

func (s segment) sequence() int64 { return s.file.sequence + int64(s.index) }

// ErrRange is wrapped by errors for a time range that cannot be one MP4.
var ErrRange = errors.New("bad time range")

// Clip is a part of a recording that one MP4 can hold.
type Clip struct {
	recording *Recording
	segments  []segment
	tracks    []*remux.Track
	from, to  time.Duration // on the recording's timeline
}

// Clip starts at the keyframe at or before a user's time. An end of 0 is the recording's.
func (r *Recording) Clip(start, end time.Duration) (*Clip, error) {
	if end == 0 || end > r.Length() {
		end = r.Length()
	}
	if start < 0 || start >= end {
		return nil, fmt.Errorf("%w: start must be before end, and the recording lasts %.3f s", ErrRange, r.Duration)
	}
	c := &Clip{recording: r, segments: r.segments[r.segmentAt(start) : r.segmentAt(end-1)+1], from: start + r.origin(), to: end + r.origin()}
	if end == r.Length() {
		c.to += time.Hour // audio may outlast the last picture
	}
	periods := r.periodTracks(c.segments)
	for _, s := range c.segments {
		for _, t := range periods[s.file.period] {
			i := slices.IndexFunc(c.tracks, t.Is)
			if i < 0 && fmp4.Carries(t) {
				c.tracks = append(c.tracks, t)
			} else if i >= 0 && (t.Codec != c.tracks[i].Codec || t.Kind == remux.Audio && !t.Continues(c.tracks[i])) {
				return nil, fmt.Errorf("%w: the %s changes format at %.3f s, so download the parts before and after it apart",
					ErrRange, t.Kind, (s.start() - r.origin()).Seconds())
			}
		}
	}
	if len(c.tracks) == 0 {
		return nil, fmt.Errorf("%w: MP4 cannot carry its codecs", ErrRange)
	}
	return c, nil
}

// WriteMP4 writes fragments, so that memory does not grow with the clip's length.
func (c *Clip) WriteMP4(w io.Writer) error {
	if _, err := w.Write(fmp4.Init(c.tracks)); err != nil {
		return err
	}
	zero := time.Duration(-1)
	for i, s := range c.segments {
		l, err := c.recording.store.load(s, false)
		if err != nil {
			return err
		}
		frames := slices.DeleteFunc(l.frames, func(f *remux.Frame) bool { return f.Track.Kind == remux.Data || f.DTS >= c.to })
		if zero < 0 {
			frames = c.trimStart(frames)
		}
		if len(frames) == 0 {
			continue
		}
		if zero < 0 {
			zero = slices.MinFunc(frames, func(a, b *remux.Frame) int { return cmp.Compare(a.DTS, b.DTS) }).DTS
		}
		for _, f := range frames {
			f.DTS, f.PTS = max(f.DTS-zero, 0), max(f.PTS-zero, 0)
		}
		fragment := fmp4.Fragment{Sequence: uint32(i + 1), Tracks: c.tracks, Frames: frames}
		if s.end() <= c.to {
			fragment.Next = slices.Repeat([]time.Duration{s.end() - zero}, len(c.tracks))
		}
		data, err := fragment.Append(nil)
		if err == nil {
			_, err = w.Write(data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// trimStart goes to the last keyframe before the start, as a segment may hold several.
func (c *Clip) trimStart(frames []*remux.Frame) []*remux.Frame {
	for i, f := range slices.Backward(frames) {
		if f.Key && f.Track.Is(c.tracks[0]) && f.DTS <= c.from && c.from > c.segments[0].start() {
			return frames[i:]
		}
	}
	return frames
}
