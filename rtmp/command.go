package rtmp

import (
	"errors"
	"fmt"

	"spillway/rtmp/amf"
)

// Status codes that an application is likely to send or to meet.
const (
	CodeConnectRejected = "NetConnection.Connect.Rejected"
	// CodePublishBadName is the refusal that encoders know best. OBS stops retrying on it.
	CodePublishBadName = "NetStream.Publish.BadName"
	CodePlayNotFound   = "NetStream.Play.StreamNotFound"
	CodePlayFailed     = "NetStream.Play.Failed"
)

// StatusError is a refusal. A [Server]'s callbacks return one to choose the
// code that the peer sees, and a [Client] returns those that it receives.
type StatusError struct {
	Code        string
	Description string
}

func (e *StatusError) Error() string { return fmt.Sprintf("%s (%s)", e.Description, e.Code) }

func asStatus(err error, code string) *StatusError {
	if s, ok := errors.AsType[*StatusError](err); ok {
		return s
	}
	return &StatusError{code, err.Error()}
}

// command is a decoded command message. Missing parts read as zero values.
type command struct {
	name        string
	transaction float64
	object      amf.Object
	args        []any
	streamID    uint32
}

// parseCommand returns what it could read along with any error, since the
// damage is usually in a trailing field that nobody needs.
func parseCommand(m Message) (command, error) {
	values, err := amf.Decode(m.Payload)
	c := command{args: values, streamID: m.StreamID}
	c.name, c.object = c.text(0), amf.AsObject(c.arg(2))
	c.transaction, _ = amf.AsNumber(c.arg(1))
	if _, isText := c.arg(2).(string); isText {
		c.args = values[2:] // the sender left out the null command object
	} else {
		c.args = values[min(3, len(values)):]
	}
	return c, err
}

func (c command) arg(i int) any {
	if i >= len(c.args) {
		return nil
	}
	return c.args[i]
}

func (c command) text(i int) string {
	s, _ := c.arg(i).(string)
	return s
}

func (c command) flag(i int) bool {
	n, _ := amf.AsNumber(c.arg(i))
	return c.arg(i) == true || n != 0
}

// amfMessage builds a message of values that are known to encode.
func amfMessage(t MessageType, streamID uint32, values ...any) Message {
	payload, err := amf.Append(nil, values...)
	if err != nil {
		panic(err)
	}
	return Message{Type: t, StreamID: streamID, Payload: payload}
}

func commandMessage(streamID uint32, values ...any) Message {
	return amfMessage(typeCommand, streamID, values...)
}

// object builds an AMF object from names and values in turn.
func object(pairs ...any) amf.Object {
	o := make(amf.Object, 0, len(pairs)/2)
	for i := 0; i < len(pairs); i += 2 {
		o = append(o, amf.Property{Name: fmt.Sprint(pairs[i]), Value: pairs[i+1]})
	}
	return o
}

// info keeps level before code: some clients read these by position.
func info(level, code, description string, more ...any) amf.Object {
	return object(append([]any{"level", level, "code", code, "description", description}, more...)...)
}

func onStatus(streamID uint32, code, description string) Message {
	return commandMessage(streamID, "onStatus", 0, nil, info("status", code, description))
}
