package record

import (
	"bytes"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"spillway/internal/stream"
	"spillway/remux"
	"spillway/remux/flv"
)

const (
	// leadIn leaves room in a file for audio that comes after its first keyframe but belongs before it.
	leadIn     = 500 * time.Millisecond
	retryAfter = 2 * time.Second
)

type diskFile interface {
	io.WriteCloser
	io.WriterAt
	Sync() error
}

// writer turns one stream into files.
type writer struct {
	store *Store
	path  string

	dir              string // of the recording, or "" until it has a file
	next             header // of the next file, but for its offset and date
	number           int    // of the last file
	origin           time.Duration
	resumeAt         time.Duration // in the recording, for the next frame, if origin is not known
	placed           bool          // origin is known
	newest           time.Time     // when the newest source to be on air connected
	lastDir          string
	broken           bool      // next.period has had no file yet
	epoch, lastEpoch time.Time // the date at the recording's time 0

	tracks  []*remux.Track
	opening bool // the next frames are the first since Begin
	open    *openFile
	problem error
	retryAt time.Time
	scratch []byte
}

type openFile struct {
	name         string
	media, index diskFile
	indexer      *indexer
	base, start  time.Duration // on the stream's timeline
	pending      []byte
	marksWritten int
}

func (w *writer) handle(it item) {
	switch {
	case it.source != nil:
		w.onAir(*it.source)
	case it.tracks != nil:
		w.begin(it.tracks)
	case it.gap:
		w.closeFile()
		w.fail(errSlowDisk)
	default:
		w.write(it.frame)
	}
}

// onAir follows the publish type: record replaces the last recording that was
// asked for by name, and append adds to the newest.
func (w *writer) onAir(source stream.SourceInfo) {
	isNew := source.Since.After(w.newest)
	if !isNew || source.Role == stream.Backup && w.dir != "" {
		return
	}
	if w.newest = source.Since; source.Type == "record" {
		w.finish()
	}
	if w.dir != "" {
		return
	}
	w.next, w.number, w.placed, w.resumeAt = header{period: 1, sequence: 1, named: isNamed(source)}, 0, false, 0
	last, err := w.store.Find(w.path, "")
	switch {
	case err != nil:
	case source.Type == "record" && last.files[0].named:
		if err := w.store.Delete(last); err != nil {
			w.store.log.Warn("the last recording cannot be replaced", "stream", w.path, "cause", err)
		}
	case source.Type == "append":
		end := last.segments[len(last.segments)-1]
		names := w.store.names(path.Join(w.path, last.ID), filePattern.MatchString)
		w.number, _ = strconv.Atoi(strings.TrimSuffix(names[len(names)-1], ".flv")) // the pattern allows only digits
		w.dir, w.resumeAt, w.next = path.Join(w.path, last.ID), end.end(), end.file.header
		w.next.period, w.next.sequence = w.next.period+1, w.next.sequence+int64(end.index)+1
		w.store.mark(w.store.growing, w.dir, true)
	}
}

// begin keeps one track of each kind, which is all that most readers of FLV take.
func (w *writer) begin(all []*remux.Track) {
	tracks := slices.CompactFunc(slices.Clone(all), func(a, b *remux.Track) bool { return a.Kind == b.Kind })
	if !slices.EqualFunc(tracks, w.tracks, (*remux.Track).Continues) && (w.open != nil || w.placed) {
		w.closeFile()
		w.breakPeriod()
	}
	if w.open == nil {
		w.tracks = tracks
	}
	w.opening = true
}

func (w *writer) breakPeriod() {
	if !w.broken {
		w.next.period, w.broken = w.next.period+1, true
	}
}

func (w *writer) write(f *remux.Frame) {
	i := slices.IndexFunc(w.tracks, f.Track.Is)
	if i < 0 && (f.Track.Kind != remux.Data || w.open == nil) {
		return
	}
	entry := i == 0 && f.Key
	if rule := w.store.config().For(w.path); entry && w.open != nil && len(w.open.indexer.marks) > 0 &&
		(f.DTS-w.open.start >= rule.RecordRollTime-50*time.Millisecond || rule.RecordRollSize > 0 && w.open.indexer.offset >= int64(rule.RecordRollSize)) {
		w.closeFile()
	}
	changed := i >= 0 && !bytes.Equal(f.Track.Config, w.tracks[i].Config)
	if i >= 0 {
		w.tracks[i] = f.Track
	}
	if w.open == nil && (entry || w.opening && f.Key) && time.Now().After(w.retryAt) {
		w.fail(w.openFile(f.DTS))
		changed = false
	}
	if w.opening = false; w.open == nil {
		return
	}
	tag := dialect.Frame(w.scratch[:0], f)
	w.scratch, tag.Timestamp = tag.Body, flv.Milliseconds(max(f.DTS-w.open.base, 0))
	if changed {
		w.open.add(dialect.Config(f.Track, tag.Timestamp)...)
	}
	w.open.add(tag)
}
