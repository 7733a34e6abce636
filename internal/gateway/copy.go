package gateway

import (
	"cmp"
	"context"
	"errors"
	"time"

	"spillway/internal/fanout"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
)

// defaultBuffer is how far a recording is sent ahead, unless the player says.
const defaultBuffer = 3 * time.Second

var errDone = errors.New("the item has been played")

// playClock keeps a player's timestamps rising from one item to the next.
type playClock struct {
	last     time.Duration
	offset   time.Duration
	splicing bool // the next tag fixes the offset
	shifted  bool // so the shared bytes are of no use any more
}

func (c *playClock) note(timestamp uint32) {
	c.last = max(c.last, time.Duration(timestamp)*time.Millisecond)
}

func (c *playClock) splice() { c.splicing, c.shifted = true, true }

func (c *playClock) stamp(at time.Duration) uint32 {
	if step := at + c.offset - c.last; c.splicing && (step <= 0 || step > time.Second) {
		c.offset = c.last + 20*time.Millisecond - at
	}
	timestamp := flv.Milliseconds(max(at+c.offset, 0))
	c.splicing = false
	c.note(timestamp)
	return timestamp
}

// switchTo lets the current item play on until the next has a keyframe to send.
func (p *player) switchTo(it *item) {
	if p.incoming != nil {
		p.incoming()
	}
	if it.skipCache = true; it.recording != nil && it.position == 0 && p.current.recording != nil {
		it.position, it.atNextKey = p.clock.last-p.clock.offset, true
	}
	ctx, cancel := context.WithCancel(p.request.Conn.Context())
	p.incoming = cancel
	_ = p.request.Notify("NetStream.Play.Transition", "Switching at the next keyframe.") // the next write meets any error
	go p.copy(ctx, it, *it, func() {
		p.halt()
		p.current.done()
		p.current, p.cancel, p.incoming, p.paused = it, cancel, nil, false
		p.clock.splice()
		_ = p.request.Notify("NetStream.Play.TransitionComplete", "Switched.")
	})
}

// copy sends an item, as it was when copying began. takeOver, if set, is
// called with the lock held before the first tag.
func (p *player) copy(ctx context.Context, it *item, from item, takeOver func()) {
	keyed := false
	send := func(tag flv.Tag, packet remux.Packet) error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if takeOver != nil {
			takeOver()
			takeOver = nil
		}
		if frame := packet.Type == remux.PacketFrames; tag.Type == flv.TagVideo && frame {
			if keyed = !p.videoOff.Load() && (keyed || packet.Key || from.resuming); !keyed {
				from.resuming = false
				return nil
			}
		} else if tag.Type == flv.TagAudio && frame && p.audioOff.Load() {
			return nil
		}
		timestamp := p.clock.stamp(time.Duration(tag.Timestamp) * time.Millisecond)
		return p.request.WriteMessage(rtmp.Message{Type: rtmp.MessageType(tag.Type), Timestamp: timestamp, Payload: tag.Body})
	}
	var err error
	if from.stream != nil {
		err = copyLive(ctx, from, send)
	} else {
		err = p.copyRecording(ctx, from, send)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case takeOver != nil:
		it.done() // it never began
	case ctx.Err() != nil:
	case errors.Is(err, errDone):
		p.advance(nil)
	default:
		p.advance(err)
	}
}

// packetOf returns a tag's first packet. That of a script tag is not of frames.
func packetOf(tag flv.Tag) remux.Packet {
	if packets, _ := flv.Unpack(nil, tag); len(packets) > 0 {
		return packets[0]
	}
	return remux.Packet{Kind: remux.Data, Type: remux.PacketConfig}
}

func copyLive(ctx context.Context, it item, send func(flv.Tag, remux.Packet) error) error {
	it.format.Framing = fanout.Tags{}
	viewer, err := it.stream.Live.Join(it.format)
	if err != nil {
		return err
	}
	if it.skipCache {
		viewer.SkipCache()
	}
	tags := viewer.ReadTags()
	defer tags.Close()
	defer context.AfterFunc(ctx, func() { _ = tags.Close() })()
	for first := int64(-1); err == nil; {
		var tag flv.Tag
		if tag, err = tags.Next(); err != nil {
			break
		}
		if first < 0 {
			first = int64(tag.Timestamp)
		}
		if it.duration > 0 && int64(tag.Timestamp)-first >= it.duration.Milliseconds() {
			return errDone
		}
		err = send(tag, packetOf(tag))
	}
	return err
}

// copyRecording keeps the player's buffer full, and follows a recording that is still growing.
func (p *player) copyRecording(ctx context.Context, it item, send func(flv.Tag, remux.Packet) error) error {
	recording, position, began := it.recording, it.position, time.Now()
	if it.atNextKey {
		position = recording.NextEntry(position)
	}
	if !it.resuming {
		if err := send(recording.Metadata(position), packetOf(flv.Tag{})); err != nil {
			return err
		}
	}
	visit := func(tag flv.Tag) error {
		at, packet := time.Duration(tag.Timestamp)*time.Millisecond, packetOf(tag)
		frame := packet.Type == remux.PacketFrames
		switch {
		case it.duration > 0 && at >= it.end:
			return errDone
		case packet.Kind != remux.Data && !it.format.Takes(packet.Codec), frame && it.resuming && at <= it.position:
			return nil
		case it.duration == 0 && frame && packet.Kind == remux.Audio && len(recording.Tracks(position)) > 1:
			return nil
		}
		for ctx.Err() == nil && at-it.position > time.Since(began)+cmp.Or(time.Duration(p.buffer.Load()), defaultBuffer) {
			pause(ctx, 50*time.Millisecond)
		}
		if err := send(tag, packet); err != nil || it.duration != 0 || !frame {
			return err
		}
		return errDone // a duration of 0 asks for one frame
	}
	for dry := false; ctx.Err() == nil; pause(ctx, 500*time.Millisecond) {
		end, err := recording.Play(position, visit)
		if err != nil || !recording.Growing {
			return err
		}
		if end == position && !dry && end-it.position < time.Since(began) {
			if dry = true; p.request.WriteMessage(rtmp.StreamDry(p.request.StreamID)) != nil {
				break
			}
		}
		dry, position = dry && end == position, end
		if recording, err = p.gateway.Recordings.Find(recording.Path, recording.ID); err != nil {
			return errDone
		}
	}
	return ctx.Err()
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
