package rtmp

import (
	"errors"
	"slices"
	"time"

	"spillway/rtmp/amf"
)

// milliseconds reads a time as real clients send it. The specification says
// seconds, but Flash, FFmpeg and librtmp all send milliseconds.
func milliseconds(v any, otherwise time.Duration) time.Duration {
	if ms, ok := amf.AsNumber(v); ok && ms >= 0 {
		return time.Duration(min(ms, 1<<40)) * time.Millisecond
	}
	return otherwise
}

func (r *Request) setRange(start, duration any) {
	r.Start, r.Duration = milliseconds(start, LiveOrRecorded), milliseconds(duration, -1)
	if n, _ := amf.AsNumber(start); n == -1 || n == -1000 {
		r.Start = LiveOnly
	}
}

func (c *Conn) playing(streamID uint32) *netStream {
	if s := c.stream(streamID); s != nil && s.player != nil {
		return s
	}
	return nil
}

func (c *Conn) play(cmd command) error {
	if cmd.arg(0) == false { // ActionScript's way to stop
		c.stop(cmd.streamID)
		return nil
	}
	reset := cmd.arg(3) == nil || cmd.flag(3)
	if s := c.playing(cmd.streamID); s != nil && !reset && c.isActive(s.Request) {
		c.follow(s, Enqueue, cmd.text(0), cmd.arg(1), cmd.arg(2))
		return nil
	}
	r, err := c.request(cmd)
	if err == nil && c.server.OnPlay == nil {
		err = errors.New("this server takes no players")
	}
	var p Player
	if err == nil {
		r.setRange(cmd.arg(1), cmd.arg(2))
		p, err = c.server.OnPlay(r)
	}
	if err != nil {
		return c.refuse(cmd, err, CodePlayFailed)
	}
	c.add(&netStream{Request: r, player: p})
	c.early = nil
	var answer []Message
	if r.Recorded {
		answer = append(answer, userControl(eventStreamIsRecorded, r.StreamID))
	}
	if answer = append(answer, userControl(eventStreamBegin, r.StreamID)); reset {
		answer = append(answer, onStatus(r.StreamID, "NetStream.Play.Reset", "Resetting."))
	}
	c.link.answer(append(answer, onStatus(r.StreamID, "NetStream.Play.Start", "Playing."))...)
	return p.Control(Control{Action: Start})
}

// play2 takes ActionScript's NetStreamPlayOptions, whose times are in seconds.
func (c *Conn) play2(cmd command) error {
	options := amf.AsObject(cmd.arg(0))
	if options == nil {
		options = cmd.object
	}
	inMilliseconds := func(name string) any {
		if seconds, ok := amf.AsNumber(options.Get(name)); ok {
			return 1000 * seconds
		}
		return nil
	}
	name, start, duration := options.Text("streamName"), inMilliseconds("start"), inMilliseconds("len")
	s, transition := c.playing(cmd.streamID), options.Text("transition")
	switch {
	case transition == "stop":
		c.stop(cmd.streamID)
	case s != nil && c.isActive(s.Request) && (transition == "" || transition == "switch" || transition == "swap"):
		c.follow(s, Switch, name, start, duration)
	default:
		cmd.args = []any{name, start, duration, transition != "append"}
		return c.play(cmd)
	}
	return nil
}

// follow offers a player another stream. A refusal leaves the present one playing.
func (c *Conn) follow(s *netStream, action Action, name string, start, duration any) {
	next, err := c.address(s.StreamID, name)
	if err == nil {
		next.setRange(start, duration)
		err = s.player.Control(Control{Action: action, Next: next})
	}
	c.fail(s, err, CodePlayFailed)
}

func (c *Conn) fail(s *netStream, err error, code string) {
	if err != nil {
		status := asStatus(err, code)
		c.link.answer(commandMessage(s.StreamID, "onStatus", 0, nil, info("error", status.Code, status.Description)))
	}
}

func (c *Conn) isActive(r *Request) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.active, r)
}

func (c *Conn) complete(r *Request) {
	if !c.isActive(r) {
		return
	}
	c.retire(r, c.server.idleTimeout())
	c.link.answer(
		amfMessage(TypeData, r.StreamID, "onPlayStatus", object("level", "status", "code", "NetStream.Play.Complete")),
		userControl(eventStreamEOF, r.StreamID),
		onStatus(r.StreamID, "NetStream.Play.Stop", "Stopped playing."),
	)
}

func (c *Conn) seek(cmd command) error {
	s := c.playing(cmd.streamID)
	if s == nil {
		return nil
	}
	if err := s.player.Control(Control{Action: Seek, Time: milliseconds(cmd.arg(0), 0)}); err != nil {
		c.fail(s, err, "NetStream.Seek.InvalidTime")
		return nil
	}
	c.activate(s.Request)
	answers := seekAnswers(s.StreamID)
	if s.Recorded {
		answers = slices.Insert(answers, 0, userControl(eventStreamIsRecorded, s.StreamID), userControl(eventStreamBegin, s.StreamID))
	}
	return c.control(s.StreamID, Control{Action: Start}, answers...)
}

func seekAnswers(streamID uint32) []Message {
	return []Message{
		onStatus(streamID, "NetStream.Seek.Notify", "Seeking."),
		onStatus(streamID, "NetStream.Play.Start", "Playing."),
	}
}

// control sends the answers first, so they come before any media that follows from them.
func (c *Conn) control(streamID uint32, control Control, answers ...Message) error {
	s := c.playing(streamID)
	if s == nil {
		return nil
	}
	if len(answers) > 0 {
		c.link.answer(answers...)
	}
	return s.player.Control(control)
}

func (c *Conn) receive(cmd command) error {
	control := Control{Action: Action(cmd.name), On: cmd.flag(0)}
	if !control.On {
		return c.control(cmd.streamID, control)
	}
	return c.control(cmd.streamID, control, seekAnswers(cmd.streamID)...)
}

func (c *Conn) pause(cmd command) error {
	control := Control{Action: Pause, On: cmd.flag(0), Time: milliseconds(cmd.arg(1), 0)}
	if control.On {
		return c.control(cmd.streamID, control, onStatus(cmd.streamID, "NetStream.Pause.Notify", "Paused."))
	}
	if s := c.playing(cmd.streamID); s != nil {
		c.activate(s.Request)
	}
	return c.control(cmd.streamID, control, onStatus(cmd.streamID, "NetStream.Unpause.Notify", "Resumed."))
}
