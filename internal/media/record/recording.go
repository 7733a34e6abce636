package record

import (
	"os"
	"path"
	"slices"
	"time"

	"spillway/internal/contain"
)

// Recording is one stream's life on disk, as it was when it was read.
type Recording struct {
	Path      string    `json:"path"`
	ID        string    `json:"id"`
	StartedAt time.Time `json:"started_at"`
	Duration  float64   `json:"duration_seconds"`
	Bytes     int64     `json:"bytes"`
	Growing   bool      `json:"growing"`
	Files     []string  `json:"files"`
	// Names lists the paths that the media was published as, where those are not the one that was asked for.
	Names []string `json:"-"`

	store    *Store
	foreign  bool // its files say that they are another stream's
	files    []*file
	segments []segment
	// origin is the time of what was left of the start. Users' times count from it.
	origin time.Duration
}

type file struct {
	header
	name    string
	size    int64
	written time.Time
	marks   []mark
}

func (f *file) end() time.Duration {
	if len(f.marks) == 0 {
		return 0
	}
	return milliseconds(f.marks[len(f.marks)-1].Timestamp)
}

// endDate is when the last frame came. The media's own dates run ahead for a source that is faster than real time.
func (f *file) endDate() time.Time {
	if date := f.date.Add(f.end()); date.Before(f.written) {
		return date
	}
	return f.written
}

// segment lies between two of a file's marks.
type segment struct {
	file     *file
	index    int
	from, to mark
}

func (s segment) start() time.Duration { return s.file.offset + milliseconds(s.from.Timestamp) }
func (s segment) end() time.Duration   { return s.file.offset + milliseconds(s.to.Timestamp) }

func (s segment) date() time.Time { return s.file.date.Add(milliseconds(s.from.Timestamp)) }
func (s segment) sequence() int64 { return s.file.sequence + int64(s.index) }

func (s *Store) readFile(name string) (_ *file, err error) {
	defer contain.Recording.Catch(&err)
	writing := s.marked(s.writing, name)
	handle, err := s.root().Open(name)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	f := &file{name: name}
	if f.header, err = readHeader(handle); err != nil {
		return nil, err
	}
	if err := s.readIndex(f, handle); err != nil || writing || isWhole(f.marks, f.size) || s.marked(s.writing, name) {
		return f, err
	}
	s.repairing.Lock()
	defer s.repairing.Unlock()
	if err := s.readIndex(f, handle); err != nil || isWhole(f.marks, f.size) { // another reader may have repaired it
		return f, err
	}
	return f, s.repair(f, handle)
}

// readIndex leaves no marks if the index is missing or makes no sense.
func (s *Store) readIndex(f *file, handle *os.File) error {
	f.marks = nil
	if info, err := s.root().Lstat(indexName(f.name)); err == nil && info.Mode().IsRegular() &&
		info.Size() <= maxIndexSize {
		data, _ := s.root().ReadFile(indexName(f.name))
		f.marks = parseMarks(data)
	}
	info, err := handle.Stat()
	if err == nil {
		f.size, f.written = info.Size(), info.ModTime()
	}
	return err
}

// readFiles reads the named files of a recording from the last one back, until
// they hold the window, or all of them if that is 0.
func (s *Store) readFiles(streamPath, id string, names []string, window time.Duration) *Recording {
	dir := path.Join(streamPath, id)
	r := &Recording{Path: streamPath, ID: id, Growing: s.marked(s.growing, dir), store: s}
	var held time.Duration
	for _, name := range slices.Backward(names) {
		f, err := s.readFile(path.Join(dir, name))
		if err != nil {
			continue
		}
		r.files, r.Files, r.Bytes = append(r.files, f), append(r.Files, name), r.Bytes+f.size
		if len(f.marks) > 0 {
			held += span(f.marks)
		}
		if window > 0 && held > window {
			break
		}
	}
	slices.Reverse(r.files)
	slices.Reverse(r.Files)
	for _, f := range r.files {
		for i := range len(f.marks) - 1 {
			r.segments = append(r.segments, segment{f, i, f.marks[i], f.marks[i+1]})
		}
	}
	if len(r.segments) == 0 || !s.identify(r) {
		return nil
	}
	r.origin, r.StartedAt = r.segments[0].start(), r.segments[0].date()
	r.Duration = r.Length().Seconds()
	return r
}

// Refresh reads the recording again. Times keep their meaning, even if retention has taken its start.
func (r *Recording) Refresh() (*Recording, error) {
	fresh, err := r.store.Find(r.Path, r.ID)
	if err != nil {
		return nil, err
	}
	if !slices.Equal(fresh.Names, r.Names) {
		return nil, ErrNotFound // its viewer has not passed their guards
	}
	fresh.origin = r.origin
	fresh.Duration = fresh.Length().Seconds()
	return fresh, nil
}

// Length is the time from the first frame to the last.
func (r *Recording) Length() time.Duration { return r.segments[len(r.segments)-1].end() - r.origin }

// segmentAt returns the one that holds a user's time, or len(r.segments).
func (r *Recording) segmentAt(at time.Duration) int {
	i, _ := slices.BinarySearchFunc(r.segments, at+r.origin, func(s segment, at time.Duration) int {
		if s.end() <= at {
			return -1
		}
		return 1
	})
	return i
}

// nearest returns the segment that holds a user's time, or the last.
func (r *Recording) nearest(at time.Duration) segment {
	return r.segments[min(r.segmentAt(at), len(r.segments)-1)]
}

// OpenFile opens one of Files.
func (r *Recording) OpenFile(name string) (*os.File, error) {
	if !slices.Contains(r.Files, name) {
		return nil, ErrNotFound
	}
	return r.store.root().Open(path.Join(r.Path, r.ID, name))
}
