package rtsp

import (
	"slices"

	"spillway/internal/media/stream"
	"spillway/internal/media/tssource"
)

// transportStream takes MPEG-TS in RTP (RFC 2250).
type transportStream struct {
	receiver *receiver
	reader   *tssource.Reader
	largest  int // of the payloads
}

func newTransportStream(r *receiver) *transportStream {
	ts := &transportStream{receiver: r}
	ts.reader = tssource.NewReader(ts.write)
	ts.reader.Program = r.program
	return ts
}

// write adds what the camera sends beside the transport stream.
func (ts *transportStream) write(m stream.Message) {
	if beside := ts.receiver.leftOut; m.LeftOut != nil && len(beside) > 0 {
		m.LeftOut = slices.Concat(m.LeftOut, beside)
	}
	m.Size += ts.receiver.tally.bytes
	ts.receiver.tally.bytes = 0
	ts.receiver.out.Write(m)
}

func (ts *transportStream) take(p packet) {
	ts.largest = max(ts.largest, len(p.payload))
	if ts.reader.Write(p.payload) != nil {
		ts.receiver.fail(errNotTS)
	}
}

func (ts *transportStream) lose(packets int) { ts.reader.Skip(packets * ts.largest) }
func (ts *transportStream) flush()           { ts.reader.Flush() }
