package record

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"spillway/internal/media/flvsource"
	"spillway/internal/media/gop"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp/amf"
)

const (
	// maxSegmentBytes bounds what one request holds in memory.
	maxSegmentBytes = 256 << 20
	// maxLeadInFiles is how many changes of the audio may lie within one GOP.
	maxLeadInFiles = 3
	// seam is how far a file's end, which is an estimate, may reach into the next file.
	seam = 50 * time.Millisecond
)

// errEnough stops eachTag early, and is not passed on.
var errEnough = errors.New("enough")

// eachTag visits a segment's tags with the file's timestamps, after those that
// a decoder needs to start there if describe is set.
func (s *Store) eachTag(seg segment, describe bool, visit func(flv.Tag) error) error {
	file, err := s.root().Open(seg.file.name)
	if err != nil {
		return ErrNotFound // retention has just deleted it
	}
	defer file.Close()
	visitConfig := func(tag flv.Tag) error {
		if tag.Type == flv.TagScript {
			return nil
		}
		tag.Timestamp = seg.from.Timestamp
		return visit(tag)
	}
	if firstFrame := seg.file.marks[0].Offset; describe {
		err = readTags(file, flv.HeaderSize, firstFrame, math.MaxInt, visitConfig)
		if err == nil && seg.from.Config > firstFrame {
			err = readTags(file, seg.from.Config, seg.to.Offset, 1, visitConfig)
		}
	}
	if err == nil {
		err = readTags(file, seg.from.Offset, seg.to.Offset, math.MaxInt, visit)
	}
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// readTags visits at most count tags between two places in a file.
func readTags(file io.ReaderAt, from, to int64, count int, visit func(flv.Tag) error) error {
	r := bufio.NewReaderSize(io.NewSectionReader(file, from, to-from), int(min(to-from, 256<<10)))
	for range count {
		tag, err := flv.ReadTag(r)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return fmt.Errorf("reading a recorded file: %w", err)
		}
		if err := visit(tag); err != nil {
			return err
		}
	}
	return nil
}

// loaded is a segment, read by the normaliser as a live stream is.
type loaded struct {
	tracks, lastTracks []*remux.Track
	frames             []*remux.Frame
}

func (l *loaded) Begin(tracks []*remux.Track) {
	if l.tracks == nil {
		l.tracks = tracks
	}
	l.lastTracks = tracks
}

func (l *loaded) WriteFrame(f *remux.Frame) { l.frames = append(l.frames, f) }

func (s *Store) load(seg segment, tracksOnly bool) (*loaded, error) {
	return s.loadWithin(seg, tracksOnly, maxLeadInFiles)
}

// loadWithin may look back through so many files for the keyframe that a segment lacks.
func (s *Store) loadWithin(seg segment, tracksOnly bool, files int) (*loaded, error) {
	if !tracksOnly && seg.to.Offset-seg.from.Offset > maxSegmentBytes {
		return nil, fmt.Errorf("more than %d bytes lie between two keyframes; download the FLV file instead",
			maxSegmentBytes)
	}
	var reader flvsource.Reader
	l, earliest := &loaded{}, uint32(math.MaxUint32)
	normaliser := remux.Normaliser{Sink: l}
	var leadIn []*remux.Frame
	hasVideo := false
	err := s.eachTag(seg, true, func(tag flv.Tag) error {
		for _, p := range reader.Read(tag).Packets {
			if p.Type == remux.PacketFrames && p.Kind == remux.Video && !hasVideo {
				hasVideo = true
				if leadIn = s.leadIn(seg, p, files); leadIn != nil { // the normaliser takes no video before a keyframe
					key := remux.Packet{Kind: p.Kind, Codec: p.Codec, Timestamp: p.Timestamp - 1, Key: true}
					key.Data = leadIn[0].Data
					earliest = min(earliest, key.Timestamp)
					normaliser.Write(key)
				}
			}
			if p.Type == remux.PacketFrames {
				earliest = min(earliest, p.Timestamp)
			}
			normaliser.Write(p)
		}
		if tracksOnly && l.tracks != nil {
			return errEnough
		}
		return nil
	})
	normaliser.Flush()
	shift := seg.file.offset + milliseconds(earliest) // the normaliser starts at 0
	for _, f := range l.frames {
		f.DTS, f.PTS = f.DTS+shift, f.PTS+shift
	}
	isVideo := func(f *remux.Frame) bool { return f.Track.Kind == remux.Video }
	if i := slices.IndexFunc(l.frames, isVideo); i >= 0 && leadIn != nil {
		l.frames = slices.Replace(l.frames, i, i+1, leadIn...)
	}
	return l, err
}

// leadIn is for a file that a change of the audio has begun in the middle of a GOP. Given a segment's first video
// frame, it returns what a decoder needs from the file before, or nil.
func (s *Store) leadIn(seg segment, first remux.Packet, files int) []*remux.Frame {
	if first.Key || seg.index > 0 || first.Timestamp == 0 || files == 0 {
		return nil
	}
	number, _ := strconv.Atoi(strings.TrimSuffix(path.Base(seg.file.name), ".flv")) // the pattern allows only digits
	before, err := s.readFile(path.Join(path.Dir(seg.file.name), fileName(number-1)))
	if err != nil || len(before.marks) < 2 {
		return nil
	}
	i := len(before.marks) - 2
	last := segment{before, i, before.marks[i], before.marks[i+1]}
	if (last.end() - seg.start()).Abs() > time.Second {
		return nil
	}
	l, err := s.loadWithin(last, false, files-1)
	if err != nil {
		return nil
	}
	var frames []*remux.Frame
	for _, f := range l.frames {
		if f.Track.Kind == remux.Video && f.Key {
			frames = []*remux.Frame{f}
		} else if f.Track.Kind == remux.Video && frames != nil {
			frames = append(frames, f)
		}
	}
	return gop.LeadIn(frames, seg.file.offset+milliseconds(first.Timestamp))
}

// periodTracks reads the first track of each kind, once for each period.
func (r *Recording) periodTracks(segments []segment) map[int64][]*remux.Track {
	tracks := map[int64][]*remux.Track{}
	for _, s := range segments {
		if period := s.file.period; tracks[period] == nil {
			// The file's first segment, as a later one may lack a track that has paused.
			if l, err := r.store.load(segment{s.file, 0, s.file.marks[0], s.file.marks[1]}, true); err == nil {
				tracks[period] = slices.CompactFunc(l.tracks, func(a, b *remux.Track) bool { return a.Kind == b.Kind })
			}
		}
	}
	return tracks
}

// Tracks returns those at a user's time.
func (r *Recording) Tracks(at time.Duration) []*remux.Track {
	s := r.nearest(at)
	return r.periodTracks([]segment{s})[s.file.period]
}

// keyframes returns the users' times at which decoding can start within a segment.
func (r *Recording) keyframes(s segment) []time.Duration {
	times := []time.Duration{s.start() - r.origin}
	var packets []remux.Packet
	_ = r.store.eachTag(s, false, func(tag flv.Tag) error { // playing it meets any error again
		packets, _ = flv.Unpack(packets[:0], tag)
		if tag.Type == flv.TagVideo && len(packets) > 0 && packets[0].Type == remux.PacketFrames && packets[0].Key {
			times = append(times, s.file.offset+milliseconds(tag.Timestamp)-r.origin)
		}
		return nil
	})
	return times
}

// KeyBefore returns the time of the last keyframe at or before a user's time.
func (r *Recording) KeyBefore(at time.Duration) time.Duration {
	if at >= r.Length() {
		return at
	}
	times := r.keyframes(r.nearest(at))
	key := times[0]
	for _, t := range times[min(2, len(times)):] { // the first keyframe may follow a little audio
		if t <= at {
			key = t
		}
	}
	return key
}

// KeyAfter returns the time of the first keyframe after a user's time, or the end.
func (r *Recording) KeyAfter(at time.Duration) time.Duration {
	s := r.nearest(at)
	for _, t := range r.keyframes(s) {
		if t > at {
			return t
		}
	}
	return s.end() - r.origin
}

// Play visits the tags from the keyframe at a user's time, stamped with such
// times. A recording that has since grown goes on from its former Length.
func (r *Recording) Play(from time.Duration, visit func(flv.Tag) error) error {
	var described *file
	var packets []remux.Packet
	for _, s := range r.segments[r.segmentAt(from):] {
		skipping := s.start()-r.origin < from-seam
		err := r.store.eachTag(s, s.file != described, func(tag flv.Tag) error {
			at := max(s.file.offset+milliseconds(tag.Timestamp)-r.origin, 0)
			if packets, _ = flv.Unpack(packets[:0], tag); len(packets) > 0 && packets[0].TrackID > 0 {
				return nil // more audio than a player of RTMP takes
			}
			if skipping {
				if len(packets) > 0 && packets[0].Type != remux.PacketFrames {
					at = from
				} else if skipping = at < from || tag.Type != flv.TagVideo; skipping {
					return nil
				}
			}
			tag.Timestamp = flv.Milliseconds(at)
			return visit(tag)
		})
		if err != nil {
			return err
		}
		described = s.file
	}
	return nil
}

// Metadata returns the onMetaData for a player that starts at a user's time.
func (r *Recording) Metadata(at time.Duration) flv.Tag {
	body, _ := amf.Append(nil, "onMetaData", describe(r.Tracks(at), r.Duration)) // numbers always encode
	return flv.Tag{Type: flv.TagScript, Body: body}
}
