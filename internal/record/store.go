package record

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"slices"
	"sync"
	"time"

	"spillway/internal/config"
	"spillway/internal/stream"
)

const (
	filePermissions   = 0o644
	folderPermissions = 0o755
	tidyInterval      = 30 * time.Second
)

// Store is the folder of recordings. No name can reach outside it.
type Store struct {
	root   *os.Root
	config func() *config.Config
	log    *slog.Logger
	// openFile is where a test makes the disk fail.
	openFile func(name string) (diskFile, error)

	rolled  chan struct{}
	writers sync.WaitGroup
	mending sync.Mutex

	mu        sync.Mutex           // guards the three below
	recorders map[string]*recorder // by stream path
	writing   map[string]bool      // files
	growing   map[string]bool      // folders
}

// Open creates the folder if need be.
func Open(dir string, settings func() *config.Config, log *slog.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, folderPermissions); err != nil {
		return nil, fmt.Errorf("record-dir: %w", err)
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, fmt.Errorf("record-dir: %w", err)
	}
	return &Store{
		root: root, config: settings, log: log, rolled: make(chan struct{}, 1),
		recorders: map[string]*recorder{}, writing: map[string]bool{}, growing: map[string]bool{},
		openFile: func(name string) (diskFile, error) {
			return root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, filePermissions)
		},
	}, nil
}

// Run mends what a crash has left, and applies retention until ctx ends.
func (s *Store) Run(ctx context.Context) {
	for _, name := range s.allFiles() {
		if _, err := s.readFile(name); err != nil && !errors.Is(err, errForeign) {
			s.log.Warn("a recorded file cannot be read", "file", name, "cause", err)
		}
		if ctx.Err() != nil {
			return
		}
	}
	for tick := time.Tick(tidyInterval); ctx.Err() == nil; {
		s.tidy()
		select {
		case <-tick:
		case <-s.rolled:
		case <-ctx.Done():
		}
	}
}

// Close waits for the recorders, whose streams must have ended.
func (s *Store) Close() error {
	s.writers.Wait()
	return s.root.Close()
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

// allFiles lists those that are named as ours are.
func (s *Store) allFiles() (names []string) {
	_ = fs.WalkDir(s.root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && filePattern.MatchString(entry.Name()) && idPattern.MatchString(path.Base(path.Dir(name))) {
			names = append(names, name)
		}
		return nil // a folder that cannot be read hides only itself
	})
	return names
}

// names lists a folder's entries that match, in order.
func (s *Store) names(dir string, match func(string) bool) (names []string) {
	entries, _ := fs.ReadDir(s.root.FS(), dir) // a missing folder is an empty one
	for _, entry := range entries {
		if match(entry.Name()) {
			names = append(names, entry.Name())
		}
	}
	return names
}

// List returns every recording, newest first.
func (s *Store) List() []*Recording {
	var dirs []string
	for _, name := range s.allFiles() {
		dirs = append(dirs, path.Dir(name))
	}
	list := []*Recording{}
	for _, dir := range slices.Compact(dirs) {
		if r, err := s.Find(path.Dir(dir), path.Base(dir)); err == nil {
			list = append(list, r)
		}
	}
	slices.SortStableFunc(list, func(a, b *Recording) int { return b.StartedAt.Compare(a.StartedAt) })
	return list
}

// Find reads a recording as it is now. The empty id means the stream's newest.
func (s *Store) Find(streamPath, id string) (*Recording, error) {
	if stream.CheckPath(streamPath) != nil {
		return nil, ErrNotFound
	}
	ids := []string{id}
	if id == "" {
		ids = s.names(streamPath, idPattern.MatchString)
	} else if !idPattern.MatchString(id) {
		return nil, ErrNotFound
	}
	for _, id := range slices.Backward(ids) {
		if r := s.readRecording(streamPath, id); len(r.segments) > 0 {
			return r, nil
		}
	}
	return nil, ErrNotFound
}

// ErrGrowing refuses to delete a recording that is being made.
var ErrGrowing = errors.New("the recording is still being made")

// Delete removes the files that Spillway wrote, and the folder if that empties it.
func (s *Store) Delete(r *Recording) (err error) {
	if r.Growing {
		return ErrGrowing
	}
	for _, f := range r.files {
		err = errors.Join(err, s.remove(f.name))
	}
	return err
}

func (s *Store) remove(name string) error {
	_ = s.root.Remove(indexName(name)) // there may be none
	if err := s.root.Remove(name); err != nil {
		return err
	}
	for dir := path.Dir(name); dir != "." && !s.marked(s.growing, dir) && s.root.Remove(dir) == nil; { // fails unless it is empty
		dir = path.Dir(dir)
	}
	return nil
}

// tidy deletes the oldest closed files until the limits hold.
func (s *Store) tidy() {
	settings := s.config()
	if settings.RecordMaxAge == 0 && settings.RecordMaxSize == 0 {
		return
	}
	var files []*file
	var total int64
	for _, name := range s.allFiles() {
		if f, err := s.readFile(name); err == nil {
			files, total = append(files, f), total+f.size
		}
	}
	slices.SortStableFunc(files, func(a, b *file) int { return a.endDate().Compare(b.endDate()) })
	for _, f := range files {
		tooOld := settings.RecordMaxAge > 0 && time.Since(f.endDate()) > settings.RecordMaxAge
		tooMuch := settings.RecordMaxSize > 0 && total > int64(settings.RecordMaxSize)
		if !tooOld && !tooMuch || s.marked(s.writing, f.name) {
			continue
		}
		if err := s.remove(f.name); err != nil {
			s.log.Warn("an old recorded file cannot be deleted", "file", f.name, "cause", err)
			continue
		}
		total -= f.size
		s.log.Info("deleted an old recorded file", "file", f.name)
	}
}
