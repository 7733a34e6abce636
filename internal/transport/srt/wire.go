// Package srt receives live streams over SRT, as a listener or as a caller.
//
// The handshake and control packets, the keys and the cipher, and the cookies are those of datarhei/gosrt. Its sockets
// are not used: they repeat no handshake that is lost, discard the end of a stream, buffer without limit, do not follow
// a clock that drifts, and have one latency for all. Nor is its buffer, which walks all its packets at every tick.
package srt

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/datarhei/gosrt/packet"
)

const (
	// MaxLatency is the most that a peer may ask for.
	MaxLatency = 8 * time.Second

	headerSize  = 16
	maxDatagram = 1500
	// window is the most packets that are held for one connection: 8 s of 20 Mb/s, or 1 s of 170 Mb/s.
	window = 16384
	// socketBuffer is asked of the system for the bursts of keyframes, and may not be granted in full.
	socketBuffer = 8 << 20

	handshakeVersion = 5
	srtVersion       = 0x010401
	inductionMagic   = 0x4A17
)

// Refusal is why a call was not accepted. The values are those that libsrt reports.
type Refusal uint32

// The refusals.
const (
	RefusedByPeer   Refusal = 2
	Backlog         Refusal = 5
	WrongVersion    Refusal = 8
	WrongPassphrase Refusal = 10
	// Unencrypted means that just one side has a passphrase.
	Unencrypted Refusal = 11
	NotLive     Refusal = 13
	WrongCipher Refusal = 17

	BadRequest   Refusal = 1400
	Unauthorized Refusal = 1401
	Overloaded   Refusal = 1402
	Forbidden    Refusal = 1403
	NotFound     Refusal = 1404
	BadMode      Refusal = 1405
	Conflict     Refusal = 1409
	Unavailable  Refusal = 1503
)

// refusalBase is added on the wire. gosrt's own constants for 1400 and above lack it, so libsrt cannot read them.
const refusalBase = 1000

var refusalTexts = map[Refusal]string{
	WrongVersion: "SRT 1.3 or later is needed", WrongPassphrase: "the passphrase is wrong",
	Unencrypted: "only one side has a passphrase", NotLive: "only SRT's live mode is supported",
	WrongCipher: "only AES in counter mode is supported", Backlog: "too many calls are waiting",
	BadRequest: "the stream id is not understood", Unauthorized: "credentials are needed",
	Forbidden: "access is denied", NotFound: "there is no such stream",
}

func (r Refusal) Error() string {
	if text, known := refusalTexts[r]; known {
		return text
	}
	return fmt.Sprintf("it was refused with SRT's code %d", uint32(r))
}

// control returns a control packet as it is sent. The body may be nil.
func control(header packet.PacketHeader, body packet.CIF) []byte {
	p := packet.NewPacket(nil)
	defer p.Decommission()
	header.IsControlPacket = true
	*p.Header() = header
	if body != nil {
		_ = p.MarshalCIF(body) // writing to memory cannot fail
	} else {
		p.SetData(make([]byte, 4)) // libsrt expects some
	}
	var b bytes.Buffer
	_ = p.Marshal(&b)
	return b.Bytes()
}

func handshakeTo(socket uint32, body *packet.CIFHandshake) []byte {
	return control(packet.PacketHeader{ControlType: packet.CTRLTYPE_HANDSHAKE, DestinationSocketId: socket}, body)
}

func readHandshake(d datagram) (*packet.CIFHandshake, error) {
	if len(d)%4 != 0 { // at which gosrt would panic
		return nil, errors.New("an extension is cut short")
	}
	h := new(packet.CIFHandshake)
	return h, h.Unmarshal(d.body())
}

// capabilities are those of a receiver in live mode.
func capabilities(receiving, sending uint16) *packet.CIFHandshakeExtension {
	return &packet.CIFHandshakeExtension{
		SRTVersion: srtVersion, RecvTSBPDDelay: receiving, SendTSBPDDelay: sending,
		SRTFlags: packet.CIFHandshakeExtensionFlags{
			TSBPDSND: true, TSBPDRCV: true, CRYPT: true, TLPKTDROP: true, PERIODICNAK: true, REXMITFLG: true,
		},
	}
}

// checkPeer refuses a conclusion that is not that of a live sender.
func checkPeer(h *packet.CIFHandshake) error {
	const counterMode = 2
	switch {
	case h.Version != handshakeVersion || h.SRTHS == nil || !h.SRTHS.SRTFlags.REXMITFLG:
		return WrongVersion
	case h.SRTHS.SRTFlags.STREAM || h.HasCongestionCtl && h.CongestionCtl != "live":
		return NotLive
	case h.HasKM && h.SRTKM.Error == 0 && h.SRTKM.Cipher != counterMode:
		return WrongCipher
	}
	return nil
}

// agree returns the longer of the two sides' latencies.
func agree(ours time.Duration, peer *packet.CIFHandshake) time.Duration {
	return min(max(ours, time.Duration(peer.SRTHS.SendTSBPDDelay)*time.Millisecond), MaxLatency)
}

// newSocketID leaves out the bits that libsrt takes for a sign or a group.
func newSocketID() uint32 { return 1 + rand.Uint32N(1<<30-1) }
