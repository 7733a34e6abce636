package record

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sort"
	"sync"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

const (
	filePermissions   = 0o644
	folderPermissions = 0o755
	// closeWait is how long a disk that hangs may hold up the exit.
	closeWait = 5 * time.Second
)

// Store is the folder of recordings. No name can reach outside it.
type Store struct {
	// OnFile, if set, is told of each file that is finished, by its absolute name. It must not wait.
	// The source is empty for a file that a crash has left.
	OnFile func(streamPath string, source stream.SourceInfo, file string)

	folder
	config func() *config.Config
	log    *slog.Logger
	// openFile is where a test makes the disk fail.
	openFile func(name string) (diskFile, error)

	rolled    chan struct{}
	writers   sync.WaitGroup
	repairing sync.Mutex
	listing   sync.Mutex // of tags
	folders   sync.Mutex // so that none is removed while a writer is making its own inside

	mu        sync.Mutex           // guards the rest
	recorders map[string]*recorder // by stream path
	writing   map[string]bool      // files
	failing   map[string]bool      // files that their writer is giving up
	growing   map[string]bool      // folders
}

// Open creates the folder if need be.
func Open(dir string, settings func() *config.Config, log *slog.Logger) (*Store, error) {
	s := &Store{
		config: settings, log: log, rolled: make(chan struct{}, 1),
		recorders: map[string]*recorder{}, writing: map[string]bool{}, failing: map[string]bool{},
		growing: map[string]bool{},
	}
	s.dir, s.openFile = dir, func(name string) (diskFile, error) {
		file, err := s.root().OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, filePermissions)
		if err != nil {
			return nil, err // and not a nil *os.File
		}
		return file, nil
	}
	if err := s.open(); err != nil {
		return nil, fmt.Errorf("record-dir: %w", err)
	}
	s.check(log)
	return s, nil
}

// Run repairs what a crash has left, and applies retention until ctx ends.
func (s *Store) Run(ctx context.Context) {
	var beside sync.WaitGroup
	defer beside.Wait()
	contain.Task.GoIn(&beside, func() { contain.Task.Keep(ctx, func() { s.watch(ctx, s.log) }) })
	s.repairAll(ctx.Done())
	contain.Task.GoIn(&beside, func() { s.listAll(ctx.Done()) })
	for ctx.Err() == nil {
		_ = contain.Task.Run(s.tidy)
		select {
		case <-time.After(tidyInterval(s.config())):
		case <-s.rolled:
		case <-ctx.Done():
		}
	}
}

// Close waits for the recorders, whose streams must have ended.
func (s *Store) Close() error {
	done := make(chan struct{})
	contain.Task.Go(func() {
		s.writers.Wait()
		close(done)
	})
	select {
	case <-done:
		return s.root().Close()
	case <-time.After(closeWait):
		s.log.Error("a recording was not closed, and is repaired at the next start", "cause", errSlowDisk)
		return errSlowDisk
	}
}

func (s *Store) announce(streamPath string, source stream.SourceInfo, name string) {
	if file, err := filepath.Abs(filepath.Join(s.dir, name)); err == nil && s.OnFile != nil {
		s.OnFile(streamPath, source, file)
	}
}

func (s *Store) mark(set map[string]bool, name string, on bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if set[name] = true; !on {
		delete(set, name)
	}
}

func (s *Store) marked(set map[string]bool, name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return set[name]
}

func isFile(entry fs.DirEntry) bool {
	return entry.Type().IsRegular() && filePattern.MatchString(entry.Name())
}

func isFolder(entry fs.DirEntry) bool { return entry.IsDir() && idPattern.MatchString(entry.Name()) }

// allFiles lists those that are named as ours are. It follows no link.
func (s *Store) allFiles() (names []string) {
	_ = fs.WalkDir(s.root().FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && isFile(entry) && idPattern.MatchString(path.Base(path.Dir(name))) {
			names = append(names, name)
		}
		return nil // a folder that cannot be read hides only itself
	})
	return names
}

// names lists a folder's entries that match, oldest first.
func (s *Store) names(dir string, match func(fs.DirEntry) bool) (names []string) {
	entries, _ := fs.ReadDir(s.root().FS(), dir) // a missing folder is an empty one
	for _, entry := range entries {
		if match(entry) {
			names = append(names, entry.Name())
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return len(a) - len(b) }) // 1000000.flv follows 999999.flv
	return names
}

// List describes every recording, newest first. To play or delete one, Find it.
func (s *Store) List() []*Recording {
	var dirs []string
	for _, name := range s.allFiles() {
		dirs = append(dirs, path.Dir(name))
	}
	list := []*Recording{}
	for _, dir := range slices.Compact(dirs) {
		if r, err := s.Find(path.Dir(dir), path.Base(dir)); err == nil {
			if r.foreign {
				r.Path = r.Names[0]
			}
			r.files, r.segments = nil, nil // so that only one index is in memory at a time
			list = append(list, r)
		}
	}
	slices.SortStableFunc(list, func(a, b *Recording) int { return b.StartedAt.Compare(a.StartedAt) })
	return list
}

// Find reads a recording as it is now. The empty id means the stream's newest.
func (s *Store) Find(streamPath, id string) (*Recording, error) {
	if id == "" {
		return s.newest(streamPath, 0)
	}
	return found(s.readFiles(streamPath, id, s.fileNames(streamPath, id), 0))
}

// FindEnd reads only as much of the end of a stream's newest recording as holds the window.
func (s *Store) FindEnd(streamPath string, window time.Duration) (*Recording, error) {
	return s.newest(streamPath, max(window, minWindow))
}

func (s *Store) newest(streamPath string, window time.Duration) (*Recording, error) {
	if stream.CheckPath(streamPath) != nil {
		return nil, ErrNotFound
	}
	for _, id := range slices.Backward(s.names(streamPath, isFolder)) {
		if r := s.readFiles(streamPath, id, s.fileNames(streamPath, id), window); r != nil && !r.foreign {
			return r, nil
		} else if r == nil && window > 0 {
			break // the end of an earlier broadcast is no rewind of this one
		}
	}
	return nil, ErrNotFound
}

// FindSegment reads only the file that holds the segment with that sequence number.
func (s *Store) FindSegment(streamPath, id string, sequence int64) (*Recording, error) {
	names := s.fileNames(streamPath, id)
	after := sort.Search(len(names), func(i int) bool {
		for _, name := range names[i:] { // a file that cannot be read counts as the next one
			if f, err := s.readFile(path.Join(streamPath, id, name)); err == nil {
				return f.sequence > sequence
			}
		}
		return true
	})
	return found(s.readFiles(streamPath, id, names[max(after-1, 0):after], 0))
}

func found(r *Recording) (*Recording, error) {
	if r == nil {
		return nil, ErrNotFound
	}
	return r, nil
}

// fileNames checks a user's path and id, and lists nothing for bad ones.
func (s *Store) fileNames(streamPath, id string) []string {
	if stream.CheckPath(streamPath) != nil || !idPattern.MatchString(id) {
		return nil
	}
	return s.names(path.Join(streamPath, id), isFile)
}
