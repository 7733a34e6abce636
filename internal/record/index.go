package record

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"spillway/remux"
	"spillway/remux/flv"
)

const (
	minSegment = 1950 // ms
	markSize   = 24
)

// mark is where a segment starts. The last mark of a closed file is its end.
type mark struct {
	Offset int64
	// Config is the place of the newest video configuration. In an end mark it
	// is the file's size, which tells whether the index still fits.
	Config    int64
	Timestamp uint32
	End       uint32 // 1 or 0
}

func indexName(file string) string { return strings.TrimSuffix(file, ".flv") + ".idx" }

func appendMarks(b []byte, marks []mark) []byte {
	b, _ = binary.Append(b, binary.BigEndian, marks) // fails only for a type with no fixed size
	return b
}

func parseMarks(b []byte) []mark {
	marks := make([]mark, len(b)/markSize)
	_, _ = binary.Decode(b, binary.BigEndian, marks) // there is enough for all
	for i, m := range marks {
		if m.Offset <= 0 || i > 0 && (m.Offset <= marks[i-1].Offset || m.Timestamp <= marks[i-1].Timestamp) {
			return nil
		}
	}
	return marks
}

// indexer finds the marks among a file's tags, as they are written or read again.
type indexer struct {
	lead       flv.TagType
	marks      []mark
	offset     int64 // of the next tag
	config     int64
	last, step uint32
	seen       bool
	packets    []remux.Packet
}

func newIndexer(start []byte) *indexer {
	x := &indexer{lead: flv.TagAudio, offset: flv.HeaderSize, step: 33}
	if start[4]&1 != 0 {
		x.lead = flv.TagVideo
	}
	return x
}

func (x *indexer) add(tag flv.Tag) {
	at := x.offset
	x.offset += int64(flv.TagOverhead + len(tag.Body))
	if x.packets, _ = flv.Unpack(x.packets[:0], tag); len(x.packets) == 0 {
		return
	}
	switch p := x.packets[0]; {
	case p.Type == remux.PacketConfig && p.Kind == remux.Video:
		x.config = at
	case p.Type != remux.PacketFrames:
	case len(x.marks) == 0:
		x.marks = append(x.marks, mark{Offset: at, Config: x.config, Timestamp: tag.Timestamp})
		x.last, x.seen = tag.Timestamp, tag.Type == x.lead
	case tag.Type == x.lead:
		if x.seen && (p.Key || p.Kind == remux.Audio) && tag.Timestamp >= x.marks[len(x.marks)-1].Timestamp+minSegment {
			x.marks = append(x.marks, mark{Offset: at, Config: x.config, Timestamp: tag.Timestamp})
		}
		if x.seen && tag.Timestamp > x.last {
			x.step = min(tag.Timestamp-x.last, 1000)
		}
		x.last, x.seen = max(x.last, tag.Timestamp), true
	}
}

func (x *indexer) end(size int64) mark {
	return mark{Offset: x.offset, Config: size, Timestamp: x.last + x.step, End: 1}
}

// scan reads tags up to the first that is not whole.
func scan(file io.Reader) (*indexer, error) {
	r := bufio.NewReaderSize(file, 1<<20)
	start := make([]byte, flv.HeaderSize)
	if _, err := io.ReadFull(r, start); err != nil {
		return nil, err
	}
	for x := newIndexer(start); ; {
		tag, err := flv.ReadTag(r)
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return x, nil
		case err != nil:
			return nil, err
		case !slices.Contains([]flv.TagType{flv.TagAudio, flv.TagVideo, flv.TagScript}, tag.Type):
			return x, nil // a crash can leave zeros
		}
		x.add(tag)
	}
}

// mend rebuilds a file's index. If the file was never closed, it also cuts off
// a torn tail and fills in the duration.
func (s *Store) mend(name string, h header, size int64) ([]mark, error) {
	file, err := s.root.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	x, err := scan(file)
	if err != nil || len(x.marks) == 0 {
		return nil, err
	}
	if h.duration == 0 {
		if err := s.closeTorn(name, x.offset, milliseconds(x.end(0).Timestamp)); err == nil {
			s.log.Info("mended a recording that was cut off", "file", name, "dropped_bytes", size-x.offset)
			size = x.offset
		}
	}
	marks := append(x.marks, x.end(size))
	_ = s.root.WriteFile(indexName(name), appendMarks(nil, marks), filePermissions) // on a full disk, scan again next time
	return marks, nil
}

func (s *Store) closeTorn(name string, size int64, duration time.Duration) error {
	file, err := s.root.OpenFile(name, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(size), writeDuration(file, duration), file.Close())
}
