package rtmp

import (
	"encoding/binary"

	"spillway/rtmp/amf"
)

// The events of a shared object message.
const (
	sharedUse           = 1
	sharedRelease       = 2
	sharedRequestChange = 3
	sharedChange        = 4
	sharedSuccess       = 5
	sharedSendMessage   = 6
	sharedStatus        = 7
	sharedClear         = 8
	sharedRemove        = 9
	sharedRequestRemove = 10
	sharedUseSuccess    = 11

	sharedPersistent = 2 // in the first word of the flags
)

type sharedMessage struct {
	name       string
	version    uint32
	persistent bool
	events     []sharedEvent
}

// sharedEvent has names, then AMF values. Which it has depends on its kind.
type sharedEvent struct {
	kind   byte
	names  []string
	values []any
}

func cutName(b []byte) (name string, rest []byte, ok bool) {
	if len(b) < 2 || int(binary.BigEndian.Uint16(b)) > len(b)-2 {
		return "", nil, false
	}
	end := 2 + int(binary.BigEndian.Uint16(b))
	return string(b[2:end]), b[end:], true
}

func appendName(b []byte, name string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(name))), name...)
}

// parseShared reads a client's message, and reports whether all of it made sense.
func parseShared(m Message) (s sharedMessage, ok bool) {
	const afterName, eventHeader, maxEvents = 12, 5, 256
	if m.Type == typeSharedObject3 {
		m = withoutFormatByte(m, m.Type)
	}
	name, b, ok := cutName(m.Payload)
	if !ok || len(b) < afterName {
		return s, false
	}
	s = sharedMessage{name: name, version: binary.BigEndian.Uint32(b), persistent: binary.BigEndian.Uint32(b[4:])&sharedPersistent != 0}
	for b = b[afterName:]; len(b) > 0; {
		if len(b) < eventHeader || int64(binary.BigEndian.Uint32(b[1:])) > int64(len(b)-eventHeader) || len(s.events) == maxEvents {
			return s, false
		}
		end := eventHeader + int(binary.BigEndian.Uint32(b[1:]))
		e, data := sharedEvent{kind: b[0]}, b[eventHeader:end]
		if e.kind == sharedRequestChange || e.kind == sharedRequestRemove {
			if name, data, ok = cutName(data); !ok {
				return s, false
			}
			e.names = []string{name}
		}
		if e.kind == sharedRequestChange || e.kind == sharedSendMessage {
			var err error
			if e.values, err = amf.Decode(data); err != nil || len(e.values) == 0 || sizeOf(e.values) > maxSharedValue {
				return s, false
			}
		}
		s.events, b = append(s.events, e), b[end:]
	}
	return s, true
}

// sizeOf measures values with their references written out.
func sizeOf(values []any) int {
	b, err := amf.Append(nil, values...)
	if err != nil {
		return maxMessageSize
	}
	return len(b)
}

func (s sharedMessage) encode(t MessageType) Message {
	var b []byte
	if t == typeSharedObject3 {
		b = []byte{0}
	}
	b = binary.BigEndian.AppendUint32(appendName(b, s.name), s.version)
	if b = append(b, make([]byte, 8)...); s.persistent {
		b[len(b)-5] = sharedPersistent
	}
	for _, e := range s.events {
		var data []byte
		for _, name := range e.names {
			data = appendName(data, name)
		}
		for _, v := range e.values {
			if t == typeSharedObject3 && e.kind == sharedChange {
				v = amf.AMF3{Value: v}
			}
			if encoded, err := amf.Append(data, v); err == nil { // it was decoded, so it encodes
				data = encoded
			}
		}
		b = append(binary.BigEndian.AppendUint32(append(b, e.kind), uint32(len(data))), data...)
	}
	return Message{Type: t, Payload: b}
}
