package flv

import (
	"encoding/binary"
	"fmt"
	"time"

	"spillway/remux"
)

var errShort = fmt.Errorf("%w: a tag is cut short", ErrMalformed)

// Unpack appends the packets of an audio or video tag, which share its memory.
// Tags that mean nothing to a decoder give none. With an error come the packets
// from before the damage.
//
// For a legacy codec that the normaliser does not read, Data is the whole body.
func Unpack(dst []remux.Packet, t Tag) ([]remux.Packet, error) {
	p := remux.Packet{Kind: remux.Audio, Timestamp: t.Timestamp}
	switch {
	case t.Type != TagAudio && t.Type != TagVideo || len(t.Body) == 0:
		return dst, nil
	case t.Type == TagAudio && t.Body[0]&0xF0 == enhancedAudio:
		return unpackEnhanced(dst, p, t.Body)
	case t.Type == TagAudio:
		return unpackLegacy(dst, p, t.Body[0]>>4, t.Body)
	}
	frameType := t.Body[0] >> 4 & 7
	p.Kind, p.Key = remux.Video, frameType == frameKey || frameType == frameGeneratedKey
	switch {
	case t.Body[0]&enhancedVideo != 0:
		return unpackEnhanced(dst, p, t.Body)
	case frameType == frameCommand:
		return dst, nil
	}
	return unpackLegacy(dst, p, t.Body[0]&0xF, t.Body)
}

func unpackLegacy(dst []remux.Packet, p remux.Packet, id byte, body []byte) ([]remux.Packet, error) {
	switch p.Codec = legacyCodecs[p.Kind][id]; p.Codec {
	case "":
		return dst, fmt.Errorf("%w: %s codec id %d is unknown", ErrMalformed, p.Kind, id)
	case remux.MP3:
		p.Data = body[1:]
	case remux.AAC, remux.H264, remux.HEVC:
		if len(body) < 2 {
			return dst, errShort
		}
		packetType, rest := body[1], body[2:]
		if packetType > packetCodedFrames {
			return dst, nil
		}
		if p.Kind == remux.Video && packetType == packetSequenceStart {
			rest = rest[min(3, len(rest)):]
		}
		return unpackTrack(dst, p, packetType, rest)
	default:
		if p.Data = body; len(body) == 1 {
			return dst, nil
		}
	}
	return append(dst, p), nil
}

func unpackEnhanced(dst []remux.Packet, p remux.Packet, body []byte) ([]remux.Packet, error) {
	command := p.Kind == remux.Video && body[0]>>4&7 == frameCommand
	packetType, b, ok := skipModEx(&p, body[0]&0xF, body[1:])
	const oneTrack, manyCodecs = 0, 2
	layout, multitrack := byte(oneTrack), packetType == packetVideoMultitrack
	if p.Kind == remux.Audio {
		multitrack = packetType == packetAudioMultitrack
	}
	if multitrack && len(b) > 0 {
		layout, packetType, b = b[0]>>4, b[0]&0xF, b[1:]
	}
	if command && packetType != packetSideInfo {
		return dst, nil
	}
	if !ok || layout > manyCodecs {
		return dst, fmt.Errorf("%w: a bad ModEx block or multitrack layout", ErrMalformed)
	}
	var failure error
	for first := true; first || len(b) > 0; first = false {
		if first || layout == manyCodecs {
			if len(b) < 4 {
				return dst, errShort
			}
			if p.Codec = codecOf(p.Kind, b[:4]); p.Codec == "" {
				failure = fmt.Errorf("%w: the %s codec %q is unknown", ErrMalformed, p.Kind, b[:4])
			}
			b = b[4:]
		}
		if multitrack && len(b) > 0 {
			p.TrackID, b = b[0], b[1:]
		}
		track, rest := b, []byte(nil)
		if layout != oneTrack {
			if len(b) < 3 || int(uint24(b)) > len(b)-3 {
				return dst, errShort
			}
			end := 3 + int(uint24(b))
			track, rest = b[3:end:end], b[end:]
		}
		if b = rest; p.Codec != "" {
			var err error
			if dst, err = unpackTrack(dst, p, packetType, track); err != nil {
				return dst, err
			}
		}
	}
	return dst, failure
}

func skipModEx(p *remux.Packet, packetType byte, b []byte) (_ byte, rest []byte, ok bool) {
	const nanosecondOffset = 0
	for packetType == packetModEx {
		if len(b) < 3 {
			return 0, nil, false
		}
		size, data := int(b[0])+1, b[1:]
		if size == 256 {
			size, data = int(binary.BigEndian.Uint16(data))+1, data[2:]
		}
		if len(data) <= size {
			return 0, nil, false
		}
		if data[size]>>4 == nanosecondOffset && size >= 3 {
			p.Offset = time.Duration(min(uint24(data), 999_999))
		}
		packetType, b = data[size]&0xF, data[size+1:]
	}
	return packetType, b, true
}

func unpackTrack(dst []remux.Packet, p remux.Packet, packetType byte, b []byte) ([]remux.Packet, error) {
	const av1DescriptorStart = 5
	switch {
	case packetType == packetSequenceStart:
		p.Type = remux.PacketConfig
	case packetType == av1DescriptorStart && p.Codec == remux.AV1:
		return dst, nil // it says less than the sequence header in each keyframe
	case packetType == packetSideInfo:
		p.Type = remux.PacketSideInfo
	case packetType == packetCodedFrames && hasOffset(p.Codec):
		if len(b) < 3 {
			return dst, errShort
		}
		p.Offset += time.Duration(int32(uint24(b)<<8)>>8) * time.Millisecond
		b = b[3:]
	case packetType != packetCodedFrames && (packetType != packetCodedFramesX || p.Kind == remux.Audio):
		return dst, nil
	}
	if len(b) == 0 && p.Type == remux.PacketConfig && p.Codec != remux.AAC && !hasOffset(p.Codec) {
		return dst, nil // these codecs need none
	}
	p.Data = b
	return append(dst, p), nil
}
