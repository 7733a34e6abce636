// Package rtmp implements the Real-Time Messaging Protocol, with the Enhanced
// RTMP capability exchange, as a [Server] and a [Client].
//
// It moves messages and does not look inside audio or video.
package rtmp

import (
	"encoding/binary"
	"errors"
)

var (
	// ErrProtocol is wrapped by errors for a peer that broke the protocol beyond repair.
	ErrProtocol = errors.New("rtmp: protocol error")
	// ErrLimit is wrapped by errors for a peer that went past a limit.
	ErrLimit = errors.New("rtmp: limit exceeded")
)

// MessageType says what a message holds. The values are also FLV tag types.
type MessageType uint8

// The message types that reach an application. AMF3 data messages arrive as
// TypeData, and aggregates as the messages inside them.
const (
	TypeAudio MessageType = 8
	TypeVideo MessageType = 9
	TypeData  MessageType = 18
)

const (
	typeSetChunkSize  MessageType = 1
	typeAbort         MessageType = 2
	typeAck           MessageType = 3
	typeUserControl   MessageType = 4
	typeWindowAckSize MessageType = 5
	typePeerBandwidth MessageType = 6
	typeData3         MessageType = 15
	typeSharedObject3 MessageType = 16
	typeSharedObject  MessageType = 19
	typeCommand3      MessageType = 17
	typeCommand       MessageType = 20
	typeAggregate     MessageType = 22
)

// User control events.
const (
	eventStreamBegin      = 0
	eventStreamEOF        = 1
	eventStreamDry        = 2
	eventSetBufferLength  = 3
	eventStreamIsRecorded = 4
	eventPingRequest      = 6
	eventPingResponse     = 7
)

// Message is one whole RTMP message. A received Payload belongs to the receiver.
type Message struct {
	Type      MessageType
	StreamID  uint32
	Timestamp uint32 // in milliseconds, modulo 2^32
	Payload   []byte
}

func (m Message) isMedia() bool {
	return m.Type == TypeAudio || m.Type == TypeVideo || m.Type == TypeData
}

func control(t MessageType, value uint32, more ...byte) Message {
	return Message{Type: t, Payload: append(binary.BigEndian.AppendUint32(nil, value), more...)}
}

func userControl(event byte, values ...uint32) Message {
	m := Message{Type: typeUserControl, Payload: []byte{0, event}}
	for _, v := range values {
		m.Payload = binary.BigEndian.AppendUint32(m.Payload, v)
	}
	return m
}

// StreamDry returns the event that tells a player that its stream has no more
// media for now.
func StreamDry(streamID uint32) Message { return userControl(eventStreamDry, streamID) }

func uint24(b []byte) uint32 { return uint32(b[0])<<16 | uint32(b[1])<<8 | uint32(b[2]) }

func appendUint24(b []byte, n uint32) []byte { return append(b, byte(n>>16), byte(n>>8), byte(n)) }

// aggregate is the unread rest of an aggregate message.
type aggregate struct {
	Message
	offset  uint32
	started bool
}

// next takes off the first message inside. A torn tail is dropped.
func (a *aggregate) next() (Message, bool) {
	const headerSize, backPointerSize = 11, 4
	b := a.Payload
	if len(b) < headerSize || int(uint24(b[1:])) > len(b)-headerSize {
		*a = aggregate{}
		return Message{}, false
	}
	end := headerSize + int(uint24(b[1:]))
	stamp := uint24(b[4:]) | uint32(b[7])<<24
	if !a.started {
		a.offset, a.started = a.Timestamp-stamp, true
	}
	a.Payload = b[min(end+backPointerSize, len(b)):]
	return Message{MessageType(b[0]), a.StreamID, stamp + a.offset, b[headerSize:end:end]}, true
}
