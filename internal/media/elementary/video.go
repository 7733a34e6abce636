package elementary

import (
	"bytes"
	"encoding/binary"
	"time"

	"spillway/remux"
)

const (
	maxSetSize, maxSetsOfKind = 4096, 15
	// maxSkipped is how many frames are skipped after a loss, in video whose keyframes are rare or absent.
	maxSkipped = 300
)

// parameterSets holds each kind by its role.
type parameterSets [rolePPS + 1][][]byte

func setsIn(codec remux.Codec, nals [][]byte) (sets parameterSets) {
	for _, nal := range nals {
		if r, _ := read(codec, nal); r <= rolePPS && len(nal) <= maxSetSize && len(sets[r]) < maxSetsOfKind {
			sets[r] = append(sets[r], bytes.Clone(nal))
		}
	}
	return sets
}

func (s parameterSets) suffice() bool { return len(s[roleSPS]) > 0 && len(s[rolePPS]) > 0 }

// record returns an avcC or an hvcC. It has no profile or format, since the stream reads those from the sets.
func (s parameterSets) record(codec remux.Codec) []byte {
	const version, fourByteLengths, hevcVPS = 1, 0xFF, 32
	b := []byte{version, 0, 0, 0, fourByteLengths}
	if codec == remux.HEVC {
		b = []byte{0: version, 21: fourByteLengths, 22: byte(len(s))}
	}
	for r, sets := range s {
		if codec == remux.HEVC {
			b = append(b, byte(hevcVPS+r), 0, byte(len(sets)))
		} else if role(r) != roleVPS {
			b = append(b, byte(len(sets)))
		}
		for _, set := range sets {
			b = append(binary.BigEndian.AppendUint16(b, uint16(len(set))), set...)
		}
	}
	return b
}

// Video is a track of H.264 or HEVC. It starts at a keyframe, and starts anew at one after a loss.
type Video struct {
	Writer *Writer
	Codec  remux.Codec

	sets     parameterSets // the newest of each kind, until the first record
	record   []byte
	keyed    bool // a keyframe has come
	skipping int
}

// Declare takes parameter sets from outside the frames. A later one replaces an earlier one of its kind.
func (v *Video) Declare(nals [][]byte) {
	for r, sets := range setsIn(v.Codec, nals) {
		if sets != nil {
			v.sets[r] = sets
		}
	}
}

// SPS returns the newest that has been declared or sent, or nil.
func (v *Video) SPS() []byte {
	if sets := v.sets[roleSPS]; sets != nil {
		return sets[0]
	}
	return nil
}

// Started reports whether a keyframe has been passed on.
func (v *Video) Started() bool { return v.record != nil }

// Lose says that a frame, or a part of one, is missing. The frames that follow would show that as smears,
// and stop some hardware decoders.
func (v *Video) Lose() { v.skipping = maxSkipped }

// Write takes the NAL units of one frame, and keeps none of their memory.
func (v *Video) Write(nals [][]byte, dts, pts time.Duration) {
	key := IsKey(v.Codec, nals)
	if !v.Started() {
		v.Declare(nals)
	}
	if key {
		v.configure(nals)
		v.keyed = true
		v.skipping = 0
	}
	v.Writer.obstacle = v.obstacle()
	if v.skipping > 0 {
		v.skipping--
	} else if v.Started() && len(nals) > 0 {
		v.Writer.frame(remux.Packet{
			Kind: remux.Video, Codec: v.Codec, Timestamp: Timestamp(dts), Key: key, Data: join(nals),
			Offset: between(Timestamp(dts), Timestamp(pts)),
		})
	}
}

// obstacle says why frames are not passed on, or is empty if they are.
func (v *Video) obstacle() string {
	switch {
	case !v.Started() && v.keyed:
		return noSets
	case !v.Started():
		return noKeyframe
	case v.skipping > 0:
		return afterLoss
	}
	return ""
}

// configure leaves sets that change one at a time to the stream, which knows their ids.
func (v *Video) configure(keyframe [][]byte) {
	if own := setsIn(v.Codec, keyframe); v.Started() && !own.suffice() {
		return
	}
	if v.Declare(keyframe); !v.sets.suffice() {
		v.Writer.Fault(remux.RepairMissingConfig)
		return
	}
	if record := v.sets.record(v.Codec); !bytes.Equal(record, v.record) {
		v.record = record
		v.Writer.send(remux.Packet{Kind: remux.Video, Codec: v.Codec, Type: remux.PacketConfig, Data: record})
	}
}

func join(nals [][]byte) []byte {
	size := 0
	for _, nal := range nals {
		size += 4 + len(nal)
	}
	data := make([]byte, 0, size)
	for _, nal := range nals {
		data = append(binary.BigEndian.AppendUint32(data, uint32(len(nal))), nal...)
	}
	return data
}
