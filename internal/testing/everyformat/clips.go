package everyformat

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

// FLVClips are real encoders' output in testdata, one for each family of codecs.
var FLVClips = []string{"av1-opus", "h264-ac3", "hevc-aac", "hevc-hdr-eac3", "multitrack", "vp9-flac"}

// FLVTags returns the tags of a clip's first milliseconds.
func FLVTags(t testing.TB, name string, length uint32) (tags []flv.Tag) {
	r := bytes.NewReader(testkit.ReadFile(t, "testdata", name+".flv"))
	testkit.Check(t, flv.ReadHeader(r))
	for r.Len() > 0 {
		tag, err := flv.ReadTag(r)
		testkit.Check(t, err)
		if tag.Timestamp < length {
			tags = append(tags, tag)
		}
	}
	return tags
}

// Scripts returns so many for [Mutate], of one edit to two dozen, and the same ones each time.
func Scripts(count int) (scripts [][]byte) {
	chance := rand.NewChaCha8([32]byte{})
	for i := range count {
		script := make([]byte, editSize*(1+i%24))
		_, _ = chance.Read(script)
		scripts = append(scripts, script)
	}
	return scripts
}
