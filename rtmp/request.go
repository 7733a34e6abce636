package rtmp

import (
	"net/url"
	"time"
)

// Request is a publish or play command, and the message stream that it asks to use.
type Request struct {
	Conn     *Conn
	StreamID uint32
	// Path is the app and the stream name joined, with no empty segment and no
	// query, as in "live/cam". It is neither decoded nor checked.
	Path string
	// Query holds the arguments of the stream name, the app and its URL.
	Query url.Values
	// Type is a publish's type: "live", "record" or "append".
	Type string

	over bool // ended or closed; guarded by Conn.mu
}

// Publisher receives the media of an accepted publish.
type Publisher interface {
	// WriteMessage is given each audio, video and data message.
	WriteMessage(Message)
	// Close is called once, with nil if the peer unpublished or closed cleanly.
	Close(cause error)
}

// Player is the application's side of an accepted play. It sends media with
// [Request.WriteMessage] or [AppendMessage].
type Player interface {
	// Control is given Start once the peer expects media, and then the peer's
	// wishes. An error ends the connection. Ignore unknown actions.
	Control(Control) error
	// Close is called once, when the play ends for any reason.
	Close()
}

// Action is something that a player asks for.
type Action string

// The actions, with the field of [Control] that each one sets.
const (
	Start           Action = "start"
	ReceiveAudio    Action = "receiveAudio"    // On
	ReceiveVideo    Action = "receiveVideo"    // On
	Pause           Action = "pause"           // On, Time
	SetBufferLength Action = "setBufferLength" // Time
)

// Control is an action with its arguments.
type Control struct {
	Action Action
	On     bool
	Time   time.Duration
}

// WriteMessage sends m on the request's stream. Any goroutine may call it.
func (r *Request) WriteMessage(m Message) error {
	m.StreamID = r.StreamID
	return r.Conn.link.write(m)
}

// End tells a player that its stream is over, and gives it a moment to leave
// before the connection is closed, unless other streams are using it. It does
// nothing once the play is over, as the stream's id may be in use again.
func (r *Request) End() {
	if !r.Conn.markOver(r) {
		return
	}
	r.Conn.link.answer(
		userControl(eventStreamEOF, r.StreamID),
		onStatus(r.StreamID, "NetStream.Play.UnpublishNotify", "The stream has ended."),
		onStatus(r.StreamID, "NetStream.Play.Stop", "Stopped playing."),
	)
	r.Conn.retire(r, lingerTime)
}
