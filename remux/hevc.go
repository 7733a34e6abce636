package remux

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"
)

type hevcDialect struct{}

func (hevcDialect) headerSize() int { return 2 }

func hevcType(nal []byte) h265.NALUType { return h265.NALUType(nal[0] >> 1 & 0x3F) }

func (hevcDialect) role(nal []byte) nalRole {
	if nal[0]&1 != 0 || nal[1]>>3 != 0 {
		return roleOther // of a higher layer, such as alpha or a second view
	}
	switch kind := hevcType(nal); kind {
	case h265.NALUType_VPS_NUT:
		return roleVPS
	case h265.NALUType_SPS_NUT:
		return roleSPS
	case h265.NALUType_PPS_NUT:
		return rolePPS
	case h265.NALUType_PREFIX_SEI_NUT:
		return roleSEI
	case h265.NALUType_AUD_NUT, h265.NALUType_FD_NUT, h265.NALUType_EOB_NUT:
		return roleDropped
	default:
		if kind < h265.NALUType_VPS_NUT {
			return roleSlice
		}
		return roleOther
	}
}

func (hevcDialect) slice(nal []byte) sliceHeader {
	kind, r := hevcType(nal), bitReader{data: nal[2:]}
	h := sliceHeader{first: r.flag(), random: kind >= h265.NALUType_BLA_W_LP && kind <= h265.NALUType_CRA_NUT}
	if h.random {
		r.flag()
	}
	h.clean = h.random && kind != h265.NALUType_CRA_NUT && kind != h265.NALUType_BLA_W_LP
	h.bidi = kind == h265.NALUType_TRAIL_N || kind == h265.NALUType_RASL_N
	h.pps = r.golomb()
	return h
}

func (hevcDialect) setIDs(role nalRole, nal []byte) (id, sps int) {
	r := bitReader{data: nal[2:]}
	switch role {
	case roleVPS:
		return r.read(4), 0
	case roleSPS:
		var s h265.SPS
		unmarshal(&s, nal)
		return int(s.ID), 0
	default:
		return r.golomb(), r.golomb()
	}
}

func (hevcDialect) readRecord(record []byte) (sets [][]byte, lengthSize int) {
	if len(record) < 23 {
		return nil, 0
	}
	for rest := record[23:]; len(rest) > 3; {
		sets, rest = readSets(sets, rest[3:], int(binary.BigEndian.Uint16(rest[1:])))
	}
	return sets, int(record[21]&3) + 1
}

func (hevcDialect) describe(active []byte, vps, sps, pps [][]byte) (*Track, bool) {
	var s h265.SPS
	whole := unmarshal(&s, active)
	var profile [12]byte // profile, tier and level: the record holds them as the SPS does
	plain := h264.EmulationPreventionRemove(active)
	copy(profile[:], plain[min(3, len(plain)):])
	t := &Track{
		Kind: Video, Codec: HEVC, CodecString: hevcCodecString(profile),
		ParameterSets: slices.Concat(vps, sps, pps), frameRate: s.FPS(),
	}
	if s.ChromaFormatIdc <= 3 {
		t.Width, t.Height = s.Width(), s.Height()
	}
	if v := s.VUI; v != nil {
		t.Color = Color{v.ColourPrimaries, v.TransferCharacteristics, v.MatrixCoefficients}
	}
	t.Config = slices.Concat([]byte{1}, profile[:], []byte{
		0xF0, 0, 0xFC, 0xFC | byte(s.ChromaFormatIdc), 0xF8 | byte(s.BitDepthLumaMinus8), 0xF8 | byte(s.BitDepthChromaMinus8),
		0, 0, (s.MaxSubLayersMinus1+1)&7<<3 | bit(s.TemporalIDNestingFlag)<<2 | 3, 0,
	})
	for _, sets := range [][][]byte{vps, sps, pps} {
		if len(sets) > 0 {
			t.Config[22]++
			t.Config = appendSets(append(t.Config, 0x80|byte(hevcType(sets[0])), 0, byte(len(sets))), sets)
		}
	}
	return t.withSaneSize(), whole
}

// hevcCodecString follows annex E of ISO/IEC 14496-15.
func hevcCodecString(p [12]byte) string {
	s := fmt.Sprintf("hvc1.%s%d.%X.%c%d", []string{"", "A", "B", "C"}[p[0]>>6], p[0]&0x1F,
		bits.Reverse32(binary.BigEndian.Uint32(p[1:])), "LH"[p[0]>>5&1], p[11])
	for _, constraint := range bytes.TrimRight(p[5:11], "\x00") {
		s += fmt.Sprintf(".%X", constraint)
	}
	return s
}
