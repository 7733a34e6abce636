package relay

import (
	"bytes"
	"io"
	"net/http"
	"testing"
	"time"

	"spillway/internal/media/stream"
	"spillway/internal/testing/everyformat"
	"spillway/remux/flv"
)

// fileOrigin answers every request with its bytes.
type fileOrigin []byte

func (o fileOrigin) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(o))}, nil
}

type intake func(stream.Message)

func (write intake) Write(m stream.Message) { write(m) }
func (intake) Close(error)                  {}

// FuzzPulledFLV damages a real clip, and pulls it into every format. An edit within a tag's body leaves the later
// tags readable, and one that may hit the framing too often does not, so both are tried.
func FuzzPulledFLV(f *testing.F) {
	var clips [][]flv.Tag
	for i, name := range everyformat.FLVClips {
		clips = append(clips, everyformat.FLVTags(f, name, 1300))
		for n, script := range everyformat.Scripts(24) {
			f.Add(uint8(i), n%3 == 0, script)
		}
	}
	f.Fuzz(func(t *testing.T, clip uint8, framingToo bool, script []byte) {
		file := flv.AppendHeader(nil, true, true)
		var units [][]byte
		for _, tag := range clips[int(clip)%len(clips)] {
			units = append(units, flv.AppendTag(nil, tag))
		}
		for _, unit := range everyformat.Mutate(units, script) {
			if size := len(unit) - flv.TagOverhead; !framingToo && size < 0 {
				continue
			} else if !framingToo {
				unit = append([]byte{unit[0], byte(size >> 16), byte(size >> 8), byte(size)}, unit[4:]...)
			}
			file = append(file, unit...)
		}
		origin := Origin{URL: "http://origin", Node: fileOrigin(file)}
		up, err := dial(t.Context(), func(error) {}, origin, "live/cam", nil)
		if err != nil {
			return
		}
		write, finish := everyformat.New(t)
		watchdog, pl := time.NewTimer(time.Hour), new(pull)
		defer watchdog.Stop()
		pl.touch()
		_ = (&Puller{Hub: new(stream.Hub)}).feedTags(t.Context(), pl, up, intake(write), watchdog) // a file ends
		finish()
	})
}
