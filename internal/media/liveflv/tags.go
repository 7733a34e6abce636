package liveflv

import (
	"errors"
	"io"
	"net"

	"spillway/internal/media/fanout"
	"spillway/remux/flv"
)

// Tags is the framing of a [TagReader].
type Tags struct{}

// AppendHeader appends nothing.
func (Tags) AppendHeader(dst []byte, _, _ bool) []byte { return dst }

// AppendTag appends the tag as a file has it.
func (Tags) AppendTag(dst []byte, t flv.Tag) []byte { return flv.AppendTag(dst, t) }

// AppendSilence appends nothing.
func (Tags) AppendSilence(dst []byte) []byte { return dst }

// IsFile is false.
func (Tags) IsFile() bool { return false }

// TagReader is a viewer for one who must look at each tag, and so pays for a copy.
type TagReader struct {
	viewer *fanout.Viewer
	pipe   net.Conn
	ended  chan struct{} // closed once cause is set
	cause  error
}

// ReadTags starts a viewer whose format has the framing [Tags].
func ReadTags(v *fanout.Viewer) *TagReader {
	ours, theirs := net.Pipe()
	r := &TagReader{viewer: v, pipe: ours, ended: make(chan struct{})}
	v.Start(fanout.NewSocket(theirs), func(cause error) {
		r.cause = cause
		close(r.ended)
		_ = theirs.Close()
	})
	return r
}

// Next returns the next tag, or why the viewer has ended.
func (r *TagReader) Next() (flv.Tag, error) {
	tag, err := flv.ReadTag(r.pipe)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		<-r.ended
		err = r.cause
	}
	return tag, err
}

// Close may be called by any goroutine, and interrupts Next.
func (r *TagReader) Close() error {
	r.viewer.Stop(net.ErrClosed)
	return r.pipe.Close()
}
