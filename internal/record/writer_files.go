package record

import (
	"errors"
	"io/fs"
	"path"
	"time"

	"spillway/remux/flv"
)

// This file opens, writes and closes a writer's files.

func (o *openFile) add(tags ...flv.Tag) {
	for _, tag := range tags {
		o.pending = flv.AppendTag(o.pending, tag)
		o.indexer.add(tag)
	}
}

func (w *writer) makeFolder() error {
	if w.dir != "" {
		return w.store.root.MkdirAll(w.dir, folderPermissions) // someone may have deleted it
	}
	if err := w.store.root.MkdirAll(w.path, folderPermissions); err != nil {
		return err
	}
	for at := time.Now().UTC(); ; at = at.Add(time.Second) {
		dir := path.Join(w.path, at.Format(idLayout))
		if dir <= w.lastDir {
			continue // it has been replaced, but caches still know its URLs
		}
		if err := w.store.root.Mkdir(dir, folderPermissions); !errors.Is(err, fs.ErrExist) {
			if err == nil {
				w.dir, w.lastDir = dir, dir
				w.store.mark(w.store.growing, dir, true)
			}
			return err
		}
	}
}

func (w *writer) openFile(at time.Duration) error {
	if err := w.makeFolder(); err != nil {
		return err
	}
	if at = at.Truncate(time.Millisecond); !w.placed {
		w.origin, w.placed = at-w.resumeAt, true
	}
	o := &openFile{name: path.Join(w.dir, fileName(w.number+1)), start: at, base: max(at-leadIn, w.origin+w.resumeAt)}
	h := w.next
	if h.offset = o.base - w.origin; w.broken || w.number == 0 || w.epoch.IsZero() {
		w.epoch = time.Now().Add(w.origin - at)
		if w.epoch.Before(w.lastEpoch) {
			w.epoch = w.lastEpoch // dates never go back, even for a source faster than real time
		}
	}
	h.date, w.lastEpoch = w.epoch.Add(h.offset), w.epoch
	start, err := h.append(nil, w.tracks)
	if err != nil {
		return err
	}
	w.store.mark(w.store.writing, o.name, true)
	w.number++
	if o.media, err = w.store.openFile(o.name); err != nil {
		w.store.mark(w.store.writing, o.name, false)
		return err
	}
	o.pending, o.indexer = start, newIndexer(start)
	o.indexer.offset, w.open, w.broken = int64(len(start)), o, false
	for _, t := range w.tracks {
		o.add(dialect.Config(t, flv.Milliseconds(at-o.base))...)
	}
	o.index, err = w.store.openFile(indexName(o.name))
	return err
}

// flush writes the media before the marks that point into it.
func (w *writer) flush() {
	if o := w.open; o != nil && len(o.pending) > 0 {
		_, err := o.media.Write(o.pending)
		if marks := o.indexer.marks[o.marksWritten:]; err == nil && len(marks) > 0 {
			_, err = o.index.Write(appendMarks(nil, marks))
		}
		if o.pending, o.marksWritten = o.pending[:0], len(o.indexer.marks); err == nil {
			w.problem = nil
		}
		w.fail(err)
	}
}

// fail gives up the open file, and mends it as it would after a crash.
func (w *writer) fail(err error) {
	if err == nil {
		return
	}
	w.problem, w.retryAt = err, time.Now().Add(retryAfter)
	if o := w.open; o != nil {
		w.release()
		if f, err := w.store.readFile(o.name); err == nil && len(f.marks) > 1 {
			w.next.sequence += int64(len(f.marks) - 1)
		} else {
			_ = w.store.remove(o.name) // it holds no frame
			w.number, w.broken = w.number-1, true
		}
	}
	w.breakPeriod()
}

func (w *writer) release() {
	o := w.open
	if w.open = nil; o.index != nil {
		_ = o.index.Close() // an index can be rebuilt
	}
	_ = o.media.Close() // Sync has told what there is to tell
	w.store.mark(w.store.writing, o.name, false)
	select {
	case w.store.rolled <- struct{}{}:
	default:
	}
}

func (w *writer) closeFile() {
	if w.flush(); w.open == nil {
		return
	}
	o := w.open
	end := o.indexer.end(o.indexer.offset)
	_, err := o.index.Write(appendMarks(nil, []mark{end}))
	if w.fail(errors.Join(err, writeDuration(o.media, milliseconds(end.Timestamp)), o.media.Sync())); w.open != nil {
		w.next.sequence += int64(len(o.indexer.marks))
		w.release()
	}
}

func (w *writer) finish() {
	w.closeFile()
	if w.dir != "" {
		w.store.mark(w.store.growing, w.dir, false)
		_ = w.store.root.Remove(w.dir) // works only if no file could be written
	}
	w.dir, w.broken, w.epoch, w.lastEpoch = "", false, time.Time{}, time.Time{}
}
