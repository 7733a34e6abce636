package stream_test

import (
	"bytes"
	"slices"
	"testing"

	"spillway/internal/media/flvsource"
	"spillway/internal/testing/everyformat"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

// In the fuzzer's input, a tag is a byte for its type and the unit of its step
// in time, a signed byte for that step, a byte for its size, and its body.
// Unlike FLV, that survives any mutation.
var (
	fuzzedTypes = [4]flv.TagType{flv.TagVideo, flv.TagAudio, flv.TagScript, flv.TagVideo}
	fuzzedUnits = [4]int32{1, 16, 1000, 1 << 24}
)

func fuzzedTags(data []byte) (tags []flv.Tag) {
	for at := uint32(0); len(data) >= 3; {
		at += uint32(int32(int8(data[1])) * fuzzedUnits[data[0]>>2&3])
		end := min(3+int(data[2]), len(data))
		tags, data = append(tags, flv.Tag{Type: fuzzedTypes[data[0]&3], Timestamp: at,
			Body: bytes.Clone(data[3:end])}), data[end:]
	}
	return tags
}

// fuzzSeed takes the start of a clip, with its frames cut short and spread out.
func fuzzSeed(t testing.TB, name string) (seed []byte) {
	r := bytes.NewReader(testkit.ReadFile(t, "testdata", name+".flv"))
	testkit.Check(t, flv.ReadHeader(r))
	for i := range 24 {
		tag, err := flv.ReadTag(r)
		testkit.Check(t, err)
		body := tag.Body[:min(len(tag.Body), 255, max(40, 255*(12-i)))]
		seed = append(append(seed, byte(slices.Index(fuzzedTypes[:], tag.Type))|1<<2, 12, byte(len(body))), body...)
	}
	return seed
}

func FuzzTags(f *testing.F) {
	for _, name := range everyformat.FLVClips {
		f.Add(fuzzSeed(f, name))
	}
	f.Add(testkit.Hex(`00 00 1D 1701000000 00000001 6742C01EDA0A3640 00000001 68CE3C80 000001 65
		01 00 0C AF01 FFF15040015FFC 011820   04 40 0D 1701000000 00000004 65888421
		05 40 0C AF01 FFF15040015FFC 011820
		02 00 12 02000A6F6E5465787444617461 0200026869
		02 00 1F 0200076F6E4164437565 03 0004 74797065 020009 53706C6963654F7574 0000
		08 03 0D 2701FFFFDE 00000004 419A246C   01 00 03 72D5D5
		01 01 19 2F FFF314C4 0000000000000000000000000000000000000000`))
	f.Fuzz(func(t *testing.T, data []byte) {
		write, finish := everyformat.New(t)
		for _, tag := range fuzzedTags(data) {
			write(new(flvsource.Reader).Read(tag))
		}
		finish()
	})
}
