package record

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"spillway/internal/ingest"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp/amf"
)

// maxSegmentBytes bounds what one request holds in memory.
const maxSegmentBytes = 256 << 20

// errEnough stops eachTag early, and is not passed on.
var errEnough = errors.New("enough")

// eachTag visits a segment's tags with the file's timestamps, after those that
// a decoder needs to start there if describe is set.
func (s *Store) eachTag(seg segment, describe bool, visit func(flv.Tag) error) error {
	file, err := s.root.Open(seg.file.name)
	if err != nil {
		return ErrNotFound // retention has just deleted it
	}
	defer file.Close()
	read := func(from, to int64, limit int, stamp bool) error {
		r := bufio.NewReaderSize(io.NewSectionReader(file, from, to-from), int(min(to-from, 256<<10)))
		for range limit {
			tag, err := flv.ReadTag(r)
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return fmt.Errorf("reading %s: %w", seg.file.name, err)
			}
			if stamp {
				tag.Timestamp = seg.from.Timestamp
			}
			if stamp && tag.Type == flv.TagScript {
				continue
			}
			if err := visit(tag); err != nil {
				return err
			}
		}
		return nil
	}
	if first := seg.file.marks[0]; describe {
		if err = read(flv.HeaderSize, first.Offset, math.MaxInt, true); err == nil && seg.from.Config > first.Offset {
			err = read(seg.from.Config, seg.to.Offset, 1, true)
		}
	}
	if err == nil {
		err = read(seg.from.Offset, seg.to.Offset, math.MaxInt, false)
	}
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// loaded is a segment, read by the normaliser as a live stream is.
type loaded struct {
	tracks []*remux.Track
	frames []*remux.Frame
}

func (l *loaded) Begin(tracks []*remux.Track) {
	if l.tracks == nil {
		l.tracks = tracks
	}
}

func (l *loaded) WriteFrame(f *remux.Frame) { l.frames = append(l.frames, f) }

func (s *Store) load(seg segment, tracksOnly bool) (*loaded, error) {
	if !tracksOnly && seg.to.Offset-seg.from.Offset > maxSegmentBytes {
		return nil, fmt.Errorf("more than %d bytes lie between two keyframes; download the FLV file instead", maxSegmentBytes)
	}
	var reader ingest.Reader
	l, earliest := &loaded{}, uint32(math.MaxUint32)
	normaliser := remux.Normaliser{Sink: l}
	err := s.eachTag(seg, true, func(tag flv.Tag) error {
		packets, _ := reader.Read(tag)
		for _, p := range packets {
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
	return l, err
}

// periodTracks reads the tracks once for each period.
func (r *Recording) periodTracks(segments []segment) map[int64][]*remux.Track {
	tracks := map[int64][]*remux.Track{}
	for _, s := range segments {
		if period := s.file.period; tracks[period] == nil {
			// The file's first segment, as a later one may lack a track that has paused.
			if l, err := r.store.load(segment{s.file, 0, s.file.marks[0], s.file.marks[1]}, true); err == nil {
				tracks[period] = l.tracks
			}
		}
	}
	return tracks
}

// Tracks returns those at a user's time.
func (r *Recording) Tracks(at time.Duration) []*remux.Track {
	i := min(r.segmentAt(at), len(r.segments)-1)
	return r.periodTracks(r.segments[i : i+1])[r.segments[i].file.period]
}

// Play visits the tags from the keyframe at or before a user's time, stamped
// with such times. It returns where it got to, from which a recording that has
// since grown goes on.
func (r *Recording) Play(from time.Duration, visit func(flv.Tag) error) (end time.Duration, _ error) {
	var last *file
	for _, s := range r.segments[r.segmentAt(from):] {
		err := r.store.eachTag(s, s.file != last, func(tag flv.Tag) error {
			tag.Timestamp = flv.Milliseconds(max(s.file.offset+milliseconds(tag.Timestamp)-r.origin(), 0))
			return visit(tag)
		})
		if last = s.file; err != nil {
			return 0, err
		}
	}
	return max(from, r.Length()), nil
}

// NextEntry returns the first start of a segment after a user's time.
func (r *Recording) NextEntry(after time.Duration) time.Duration {
	return r.segments[min(r.segmentAt(after), len(r.segments)-1)].end() - r.origin()
}

// Metadata returns the onMetaData for a player that starts at a user's time.
func (r *Recording) Metadata(at time.Duration) flv.Tag {
	body, _ := amf.Append(nil, "onMetaData", describe(r.Tracks(at), r.Duration)) // numbers always encode
	start := r.segments[min(r.segmentAt(at), len(r.segments)-1)].start()
	return flv.Tag{Type: flv.TagScript, Timestamp: flv.Milliseconds(start - r.origin()), Body: body}
}
