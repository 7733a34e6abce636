package h2_test

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/testing/testkit"
)

func frames(say func(p peer) error) []byte {
	var b bytes.Buffer
	if err := say(peer{Framer: http2.NewFramer(&b, nil)}); err != nil {
		panic(err)
	}
	return b.Bytes()
}

// Whatever a peer says, the server answers with valid frames, and ends the connection and its handlers in time.
func FuzzFrames(f *testing.F) {
	for _, say := range []func(p peer) error{
		func(p peer) error { return errors.Join(p.ask(1, get...), p.ask(3, get...), p.ask(3, get...)) },
		func(p peer) error {
			return errors.Join(p.begin(1, "content-length", "2", "expect", "100-continue"),
				p.WriteDataPadded(1, false, []byte("ab"), make([]byte, 9)), p.ask(1, "a", "b"))
		},
		func(p peer) error {
			return errors.Join(p.begin(1), p.WriteRSTStream(1, http2.ErrCodeCancel), p.WriteData(1, true, nil))
		},
		func(p peer) error {
			return errors.Join(p.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1},
				http2.Setting{ID: http2.SettingHeaderTableSize}), p.ask(1, get...), p.WriteWindowUpdate(1, 3))
		},
		func(p peer) error {
			return errors.Join(p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block(get...)}),
				p.WriteContinuation(1, true, block("a", "b")), p.WritePriority(1, http2.PriorityParam{StreamDep: 3}),
				p.WritePing(false, [8]byte{}), p.WriteGoAway(0, http2.ErrCodeNo, nil))
		},
	} {
		f.Add(frames(say))
	}
	f.Fuzz(func(t *testing.T, said []byte) {
		synctest.Test(t, func(t *testing.T) {
			p := connect(t, echo)
			testkit.Check(t, p.conn.SetDeadline(time.Now().Add(3*time.Minute)))
			go p.conn.Write(said) //nolint:errcheck // the server may leave before it has read all
			for ended := map[uint32]bool{}; ; {
				frame, err := p.ReadFrame()
				if errors.Is(err, io.EOF) {
					return
				}
				testkit.Check(t, err)
				if h := frame.Header(); h.Type == http2.FrameData || h.Type == http2.FrameHeaders {
					if ended[h.StreamID] || h.StreamID%2 == 0 {
						t.Fatalf("%v is for a stream that is not open", h)
					}
					ended[h.StreamID] = h.Flags.Has(http2.FlagDataEndStream)
				}
			}
		})
	})
}
