package stream

import (
	"context"
	"errors"
	"slices"
)

// ErrAbsent means that neither this server nor an origin has the stream.
var ErrAbsent = errors.New("there is no such stream")

// Puller gets the streams that are not published here, by publishing them to the hub.
type Puller interface {
	// Want starts a pull, if the path has an origin, or keeps one going for some seconds more. It does not wait.
	Want(path string)
	// Await is Want, and returns once the stream is here or the origins have been tried. The error is a refusal.
	Await(ctx context.Context, path string, via []string) error
}

// Open returns a stream for a viewer, which may have ended lately, and has it pulled if need be. The via lists the
// nodes that a request from another node has passed, and is nil for any other.
func (h *Hub) Open(ctx context.Context, path string, via []string) (*Stream, error) {
	if h.Puller != nil {
		if err := h.Puller.Await(ctx, path, via); err != nil {
			return nil, err
		}
	}
	s := h.Find(path)
	if s == nil || via != nil && s.IsOffAir() { // another node would replay its last frames
		return nil, ErrAbsent
	}
	return s, nil
}

// Want keeps a stream pulled for a consumer that is not there yet, and must be repeated every few seconds.
func (h *Hub) Want(path string) {
	if h.Puller != nil {
		h.Puller.Want(path)
	}
}

// Via lists the nodes that the media has passed, ending with this one.
func (s *Stream) Via() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append(slices.Clone(s.last.Via), s.hub.Node)
}
