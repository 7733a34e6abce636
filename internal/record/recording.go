package record

import (
	"os"
	"path"
	"slices"
	"time"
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

	store    *Store
	files    []*file
	segments []segment
}

type file struct {
	header
	name  string
	size  int64
	marks []mark
}

func (f *file) end() time.Duration {
	if len(f.marks) == 0 {
		return 0
	}
	return milliseconds(f.marks[len(f.marks)-1].Timestamp)
}

func (f *file) endDate() time.Time { return f.date.Add(f.end()) }

// segment lies between two of a file's marks.
type segment struct {
	file     *file
	index    int
	from, to mark
}

func (s segment) start() time.Duration { return s.file.offset + milliseconds(s.from.Timestamp) }
func (s segment) end() time.Duration   { return s.file.offset + milliseconds(s.to.Timestamp) }

func (s *Store) readFile(name string) (*file, error) {
	handle, err := s.root.Open(name)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	writing := s.marked(s.writing, name)
	f := &file{name: name}
	if f.header, err = readHeader(handle); err != nil {
		return nil, err
	}
	// fits reads the index, and reports whether it can be believed.
	fits := func() bool {
		data, _ := s.root.ReadFile(indexName(name)) // a missing one is rebuilt
		var info os.FileInfo
		if info, err = handle.Stat(); err != nil {
			return true
		}
		f.marks, f.size = parseMarks(data), info.Size()
		n := len(f.marks)
		return writing || n > 1 && f.marks[n-1].End == 1 && f.marks[n-1].Config == f.size
	}
	if !fits() {
		s.mending.Lock()
		defer s.mending.Unlock()
		if !fits() {
			f.marks, err = s.mend(name, f.header, f.size)
		}
	}
	return f, err
}

func (s *Store) readRecording(streamPath, id string) *Recording {
	dir := path.Join(streamPath, id)
	r := &Recording{Path: streamPath, ID: id, Growing: s.marked(s.growing, dir), store: s}
	for _, name := range s.names(dir, filePattern.MatchString) {
		f, err := s.readFile(path.Join(dir, name))
		if err != nil {
			continue
		}
		r.files, r.Files, r.Bytes = append(r.files, f), append(r.Files, name), r.Bytes+f.size
		for i := range len(f.marks) - 1 {
			r.segments = append(r.segments, segment{f, i, f.marks[i], f.marks[i+1]})
		}
	}
	if len(r.segments) > 0 {
		first := r.segments[0]
		r.StartedAt, r.Duration = first.file.date.Add(milliseconds(first.from.Timestamp)), r.Length().Seconds()
	}
	return r
}

// origin is the time of what is left of the start. Users' times count from it.
func (r *Recording) origin() time.Duration { return r.segments[0].start() }

// Length is the time from the first frame to the last.
func (r *Recording) Length() time.Duration { return r.segments[len(r.segments)-1].end() - r.origin() }

// segmentAt returns the one that holds a user's time, or len(r.segments).
func (r *Recording) segmentAt(at time.Duration) int {
	i, _ := slices.BinarySearchFunc(r.segments, at+r.origin(), func(s segment, at time.Duration) int {
		if s.end() <= at {
			return -1
		}
		return 1
	})
	return i
}

// OpenFile opens one of Files.
func (r *Recording) OpenFile(name string) (*os.File, error) {
	if !slices.Contains(r.Files, name) {
		return nil, ErrNotFound
	}
	return r.store.root.Open(path.Join(r.Path, r.ID, name))
}
