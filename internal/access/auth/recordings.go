package auth

import (
	"context"
	"slices"
	"time"

	"spillway/internal/media/record"
)

// Selector picks one of a stream's recordings, and says how much of it must be read, as a camera's may be weeks long.
type Selector struct {
	ID string
	// Newest asks for that one, whatever the ID.
	Newest bool
	// Last, if positive, asks for only so much of the end of the newest.
	Last time.Duration
	// Segment, if set, asks for only the file that holds the segment of this number.
	Segment *int64
}

// Find applies no guard, and so is for the holders of a store, which may be nil.
func (s Selector) Find(store *record.Store, streamPath string) (*record.Recording, error) {
	switch {
	case store == nil:
		return nil, record.ErrNotFound
	case s.Last > 0:
		return store.FindEnd(streamPath, s.Last)
	case s.Newest:
		return store.Find(streamPath, "")
	case s.ID == "":
		return nil, record.ErrNotFound
	case s.Segment != nil:
		return store.FindSegment(streamPath, s.ID, *s.Segment)
	}
	return store.Find(streamPath, s.ID)
}

// Recording returns one whose every name has public recordings.
func (v *Viewer) Recording(ctx context.Context, which Selector) (*record.Recording, error) {
	recording, err := v.findRecording(ctx, which)
	if err == nil {
		err = v.count()
	}
	if err != nil {
		return nil, err
	}
	return recording, nil
}

// RecordingNames is [Viewer.Names] for a recording. It returns the path even with an error.
func (v *Viewer) RecordingNames(ctx context.Context, which Selector) ([]string, error) {
	recording, err := v.findRecording(ctx, which)
	if err != nil {
		return []string{v.path}, err
	}
	return append([]string{v.path}, recording.Names...), nil
}

func (v *Viewer) findRecording(ctx context.Context, which Selector) (*record.Recording, error) {
	if v.isClosed() {
		return nil, errClosed
	}
	isPrivate := func(name string) bool { return !v.gate.Config().For(name).RecordingsPublic }
	if isPrivate(v.path) { // before the disk can tell what there is
		return nil, v.refuse(errPrivate)
	}
	recording, err := which.Find(v.gate.media.Recordings, v.path)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(recording.Names, isPrivate) {
		return nil, v.refuse(errPrivate)
	}
	return recording, v.passAll(ctx, recording.Names)
}

var errPrivate = forbidden("the recordings of this stream are not public")
