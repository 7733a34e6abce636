package everyformat

import (
	"bytes"
	"slices"
	"testing"

	"spillway/internal/media/flvsource"
	"spillway/internal/media/livehls"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func TestASoundClipReachesEveryFormat(t *testing.T) {
	s := Open(t)
	clip := bytes.NewReader(testkit.ReadFile(t, "testdata", "multitrack.flv"))
	testkit.Check(t, flv.ReadHeader(clip))
	for reader := new(flvsource.Reader); clip.Len() > 0; {
		tag, err := flv.ReadTag(clip)
		testkit.Check(t, err)
		s.Write(reader.Read(tag))
	}
	s.stop()
	for i, v := range s.viewers.all {
		if v.Len() < 10_000 {
			t.Errorf("viewer %d was sent %d bytes", i, v.Len())
		}
	}
	s.Finish()
	n := len(s.Frames(remux.Video))
	if n != 300 || len(s.viewers.all) != len(liveFormats()) || livehls.Of(s.source.Stream()).Usage().SentBytes == 0 {
		t.Errorf("%d frames, %d viewers, and %+v", n, len(s.viewers.all), s.Status())
	}
}

func TestEachEditChangesOnlyTheCopy(t *testing.T) {
	const whole = "abcdefghijkl"
	clip := slices.Collect(slices.Chunk([]byte(whole), 4))
	for kind := range byte(10) {
		got := bytes.Join(Mutate(clip, []byte{kind, 0, 0, 1, 1, 0}), nil)
		if string(got) == whole || string(bytes.Join(clip, nil)) != whole {
			t.Errorf("edit %d gives %q, and leaves %q", kind, got, clip)
		}
	}
}
