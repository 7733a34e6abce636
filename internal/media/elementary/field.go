package elementary

import (
	"github.com/bluenviron/mediacommon/v2/pkg/bits"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"

	"spillway/remux"
)

// IsField reports whether a picture, with start codes, is one field of an interlaced frame of H.264.
func (v *Video) IsField(picture []byte) bool {
	if v.Codec != remux.H264 {
		return false
	}
	set := v.SPS()
	for _, nal := range Split(nil, picture) {
		switch r, body := read(v.Codec, nal); r {
		case roleSPS:
			set = nal
		case roleEntry, roleSlice:
			var sps h264.SPS
			interlaced := len(set) <= maxSetSize && sps.Unmarshal(set) == nil && !sps.FrameMbsOnlyFlag
			return interlaced && hasFieldFlag(&sps, body)
		}
	}
	return false
}

func hasFieldFlag(sps *h264.SPS, slice []byte) bool {
	const enough = 24 // bytes
	header := h264.EmulationPreventionRemove(slice[:min(len(slice), enough)])
	at := 0
	for range 3 { // the first macroblock, the type, and the id of the PPS
		if _, err := bits.ReadGolombUnsigned(header, &at); err != nil {
			return false
		}
	}
	if sps.SeparateColourPlaneFlag {
		at += 2
	}
	at += int(min(sps.Log2MaxFrameNumMinus4, 12)) + 4
	return at < 8*len(header) && header[at/8]>>(7-at%8)&1 == 1
}
