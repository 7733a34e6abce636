package record

import (
	"bytes"
	"io"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"spillway/internal/media/stream"
	"spillway/remux"
	"spillway/remux/flv"
)

const (
	// leadIn leaves room in a file for audio that comes after its first keyframe but belongs before it.
	leadIn     = 500 * time.Millisecond
	retryAfter = 2 * time.Second
	// batchSize is written without waiting for the flushInterval.
	batchSize = 1 << 20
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

	dir     string // of the recording, or "" until it has a file
	lastDir string // a new one must sort after it
	number  int    // of the last file
	next    header // of the next file, but for its offset and date
	// keptPeriod is that of the last file that holds a frame, or 0.
	keptPeriod int64

	placed   bool          // origin is known
	origin   time.Duration // of the recording, on the stream's timeline
	resumeAt time.Duration // where the first frame goes in the recording
	epoch    time.Time     // the date at the recording's time 0
	newest   time.Time     // when the newest source to be on air connected

	source  stream.SourceInfo // on air
	tracks  []*remux.Track
	opening bool // the next frames are the first since Begin
	open    *openFile
	problem error
	retryAt time.Time
	scratch []byte
}

type openFile struct {
	name               string
	media, index, tags diskFile
	identity           fs.FileInfo
	checkedAt          time.Time
	indexer            *indexer
	base, start        time.Duration // on the stream's timeline
	pending            []byte
	marksWritten       int
}

// skip says that the frames which come next are not recorded.
func (w *writer) skip() {
	w.closeFile()
	w.breakPeriod()
}

// onAir follows the publish type: record replaces what was recorded by name
// before, and append adds to the newest recording.
func (w *writer) onAir(source stream.SourceInfo) {
	defer func() { w.source = source }()
	if !source.Since.After(w.newest) || source.Role == stream.Backup && w.dir != "" {
		return // a failover, which goes on with the recording
	}
	w.newest = source.Since
	if source.Type == "record" {
		w.finish()
	}
	if w.dir != "" {
		return
	}
	w.next = header{period: 1, sequence: 1, named: isNamed(source)}
	w.number, w.keptPeriod, w.placed, w.resumeAt, w.epoch = 0, 0, false, 0, time.Time{}
	ids := w.store.names(w.path, isFolder)
	if len(ids) > 0 {
		w.lastDir = max(w.lastDir, path.Join(w.path, ids[len(ids)-1]))
	}
	switch source.Type {
	case "record":
		w.deleteNamed(ids)
	case "append":
		if last, err := w.store.Find(w.path, ""); err == nil && last.Names == nil {
			w.extend(last)
		}
	}
}

func (w *writer) deleteNamed(ids []string) {
	for _, id := range ids {
		if old, err := w.store.Find(w.path, id); err == nil && old.files[0].named && old.Names == nil {
			if err := w.store.Delete(old); err != nil {
				w.store.log.Warn("the last recording cannot be replaced", "stream", w.path, "cause", err)
			}
		}
	}
}

func (w *writer) extend(r *Recording) {
	end, names := r.segments[len(r.segments)-1], r.Files
	w.number, _ = strconv.Atoi(strings.TrimSuffix(names[len(names)-1], ".flv")) // the pattern allows only digits
	w.dir, w.resumeAt, w.epoch = path.Join(w.path, r.ID), end.end(), end.file.date.Add(-end.file.offset)
	w.next, w.keptPeriod = end.file.header, end.file.period
	w.next.sequence = end.sequence() + 1
	w.breakPeriod()
	w.store.mark(w.store.growing, w.dir, true)
}

// begin keeps the first video track, and all audio that FLV can tell apart.
func (w *writer) begin(all []*remux.Track) {
	tracks := slices.CompactFunc(slices.Clone(all), func(t, before *remux.Track) bool {
		return t.Kind == before.Kind && (t.Kind == remux.Video || flv.FourCC(t.Codec) == "")
	})
	if !slices.EqualFunc(tracks, w.tracks, (*remux.Track).Continues) {
		w.skip()
	}
	if w.open == nil {
		w.tracks = tracks
	}
	w.opening = true
}

// dialectOf writes the first track of each kind as the only one, which is all that most readers of FLV take.
func (w *writer) dialectOf(track int) flv.Dialect {
	d := dialect
	d.Multitrack = track > 0 && w.tracks[track-1].Kind == w.tracks[track].Kind
	return d
}

func (w *writer) breakPeriod() { w.next.period = w.keptPeriod + 1 }

// rollIsDue reports whether a keyframe at that time should start a new file.
func (w *writer) rollIsDue(at time.Duration) bool {
	const jitter = 50 * time.Millisecond // of keyframes that are meant to be a whole number of seconds apart
	length, size := rollLimits(w.store.config(), w.path)
	o := w.open
	return len(o.indexer.marks) > 0 && (at-o.start >= length-jitter || size > 0 && o.indexer.offset >= size)
}

func (w *writer) write(f *remux.Frame) {
	i := slices.IndexFunc(w.tracks, f.Track.Is)
	if i < 0 && (f.Track.Kind != remux.Data || w.open == nil) {
		return
	}
	entry := i == 0 && f.Key
	if entry && w.open != nil && w.rollIsDue(f.DTS) {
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
	w.opening = false
	if w.open == nil {
		return
	}
	tag := w.dialectOf(i).Frame(w.scratch[:0], f)
	w.scratch, tag.Timestamp = tag.Body, flv.Milliseconds(max(f.DTS-w.open.base, 0))
	if changed {
		w.open.add(w.dialectOf(i).Config(f.Track, tag.Timestamp)...)
	}
	w.open.add(tag)
	if len(w.open.pending) >= batchSize {
		w.flush()
	}
}
