package srt

import (
	"encoding/binary"

	"github.com/datarhei/gosrt/packet"
)

// datagram is a packet of at least a header, which is read where it lies.
type datagram []byte

func (d datagram) isControl() bool     { return d[0]&0x80 != 0 }
func (d datagram) isHandshake() bool   { return d[0] == 0x80 && d[1] == 0 }
func (d datagram) timestamp() uint32   { return binary.BigEndian.Uint32(d[8:]) }
func (d datagram) destination() uint32 { return binary.BigEndian.Uint32(d[12:]) }
func (d datagram) body() []byte        { return d[headerSize:] }

// These are a control packet's.

func (d datagram) controlType() packet.CtrlType {
	return packet.CtrlType(binary.BigEndian.Uint16(d) & 0x7FFF)
}
func (d datagram) subtype() packet.CtrlSubType {
	return packet.CtrlSubType(binary.BigEndian.Uint16(d[2:]))
}
func (d datagram) detail() uint32 { return binary.BigEndian.Uint32(d[4:]) }

// These are a data packet's.

func (d datagram) number() uint32               { return binary.BigEndian.Uint32(d) }
func (d datagram) key() packet.PacketEncryption { return packet.PacketEncryption(d[4] >> 3 & 3) }
func (d datagram) isRetransmitted() bool        { return d[4]&0x04 != 0 }

// isFEC goes by the number of the message, which is 0 only for those.
func (d datagram) isFEC() bool { return binary.BigEndian.Uint32(d[4:])&(1<<26-1) == 0 }
