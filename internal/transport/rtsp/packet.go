package rtsp

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/ntp"
)

const (
	rtpHeaderSize, senderReportSize = 12, 28
	// These are the types of RTCP packets.
	typeSenderReport, lastControlType = 200, 207
)

// packet is one of RTP. Its payload lies in the buffer that it was read into.
type packet struct {
	payload     []byte
	stamp, ssrc uint32
	sequence    uint16
	payloadType uint8
	marker      bool

	arrival time.Duration // since the session began
	// lost is how many are missing before this one. After a restart of the sender, that is not known.
	lost     int
	restarts bool
}

// readPacket does not look into a header extension, and ignores padding that does not fit. The parser of pion/rtp
// refuses a packet for either.
func readPacket(b []byte) (p packet, ok bool) {
	const padded, extended, contributors = 0x20, 0x10, 0x0F
	if len(b) < rtpHeaderSize {
		return p, false
	}
	start := rtpHeaderSize + 4*int(b[0]&contributors)
	if b[0]&extended != 0 {
		if start += 4; start <= len(b) {
			start += 4 * int(binary.BigEndian.Uint16(b[start-2:]))
		}
	}
	if start > len(b) {
		return p, false
	}
	payload := b[start:]
	if padding := int(b[len(b)-1]); b[0]&padded != 0 && padding <= len(payload) {
		payload = payload[:len(payload)-padding]
	}
	return packet{
		payload: payload, marker: b[1]&0x80 != 0, payloadType: b[1] & 0x7F, sequence: binary.BigEndian.Uint16(b[2:]),
		stamp: binary.BigEndian.Uint32(b[4:]), ssrc: binary.BigEndian.Uint32(b[8:]),
	}, true
}

func (p packet) clone() packet {
	p.payload = bytes.Clone(p.payload)
	return p
}

// queuedSize is about the memory that a clone takes.
func (p packet) queuedSize() int { return 64 + len(p.payload) }

func isVersion2(first byte) bool { return first>>6 == 2 }

// isRTCP goes by a packet's second byte, in which RTP and RTCP differ (RFC 5761).
func isRTCP(second byte) bool { return second >= typeSenderReport && second <= lastControlType }

// senderReport relates a track's timestamps to the camera's wall clock.
type senderReport struct {
	stamp   uint32
	wall    time.Time
	arrival time.Duration
}

// findSenderReport returns the fixed part of the first in a compound packet of RTCP, or nil.
func findSenderReport(b []byte) []byte {
	for len(b) >= senderReportSize && b[1] != typeSenderReport {
		b = b[min(4+4*int(binary.BigEndian.Uint16(b[2:])), len(b)):]
	}
	if len(b) < senderReportSize {
		return nil
	}
	return b[:senderReportSize]
}

func readSenderReport(b []byte, arrival time.Duration) senderReport {
	return senderReport{
		wall: ntp.Decode(binary.BigEndian.Uint64(b[8:])), stamp: binary.BigEndian.Uint32(b[16:]), arrival: arrival,
	}
}
