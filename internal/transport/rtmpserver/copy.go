package rtmpserver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/liveflv"
	"spillway/internal/media/record"
	"spillway/internal/transport"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
)

// defaultBuffer is how far a recording is sent ahead, unless the player says.
const defaultBuffer = 3 * time.Second

var errDone = errors.New("the item has been played")

var metadataName = []byte("\x02\x00\x0AonMetaData")

// playClock keeps a player's timestamps rising from one item to the next.
type playClock struct {
	last     time.Duration
	offset   time.Duration
	splicing bool // the next tag fixes the offset
	shifted  bool // so the shared bytes are of no use any more
}

func (c *playClock) note(timestamp uint32) {
	c.last = max(c.last, milliseconds(timestamp))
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

// copier sends one item tag by tag, as the item was when copying began.
type copier struct {
	*player
	item    item
	arrival *change // until it has taken over
	keyed   bool    // the player can decode the next frame
}

// copy joins a live stream at once, so that no keyframe passes while a goroutine starts.
func (p *player) copy(ctx context.Context, it item, arrival *change) {
	c := &copier{player: p, item: it, arrival: arrival, keyed: it.resuming}
	if it.stream == nil {
		p.scope().Go(func() { c.finish(ctx, c.copyRecording(ctx)) })
		return
	}
	it.container.Framing = liveflv.Tags{}
	viewer, err := fanout.Of(it.stream).Join(it.format())
	if err != nil {
		p.scope().Go(func() { c.finish(ctx, err) })
		return
	}
	if it.skipCache {
		viewer.SkipCache()
	}
	p.scope().Go(func() { c.finish(ctx, c.copyLive(ctx, liveflv.ReadTags(viewer))) })
}

func (c *copier) finish(ctx context.Context, err error) {
	p := c.player
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case ctx.Err() != nil:
	case c.arrival != nil:
		p.cancelSwitch()
		_ = p.request.Notify("NetStream.Play.TransitionFailed",
			"The stream has ended, or has nothing that this player takes.")
	case errors.Is(err, errDone), errors.Is(err, record.ErrNotFound):
		p.advance(nil)
	default:
		p.advance(err)
	}
}

// send is told whether the tag is a frame of the kind that a switch waits for.
func (c *copier) send(ctx context.Context, tag flv.Tag, packet remux.Packet, leads bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if c.arrival != nil {
		c.takeOver()
		c.arrival = nil
	}
	at, frame := milliseconds(tag.Timestamp), packet.Type == remux.PacketFrames
	switch {
	case tag.Type == flv.TagScript && bytes.HasPrefix(tag.Body, metadataName):
		if c.clock.last > 0 {
			return nil // FFmpeg takes metadata at any time but 0 for subtitles
		}
		return c.request.WriteMessage(rtmp.Message{Type: rtmp.TypeData, Payload: tag.Body})
	case leads && c.incoming.isDue(at):
		return errDone
	case frame && tag.Type == flv.TagVideo:
		c.keyed = !c.videoOff.Load() && (c.keyed || packet.Key)
		if !c.keyed {
			return nil
		}
	case frame && tag.Type == flv.TagAudio && c.audioOff.Load():
		return nil
	}
	c.sought = c.sought && !frame
	return c.request.WriteMessage(rtmp.Message{
		Type: rtmp.MessageType(tag.Type), Timestamp: c.clock.stamp(at), Payload: tag.Body,
	})
}

func milliseconds(timestamp uint32) time.Duration { return time.Duration(timestamp) * time.Millisecond }

func (c *copier) copyLive(ctx context.Context, tags *liveflv.TagReader) error {
	defer tags.Close()
	defer contain.Viewer.OnDone(ctx, func() { _ = tags.Close() })()
	first := time.Duration(-1)
	for {
		tag, err := tags.Next()
		if err != nil {
			return err
		}
		at, packet := milliseconds(tag.Timestamp), flvsource.FirstPacket(tag)
		if first < 0 && packet.Type == remux.PacketFrames {
			first = at
		}
		if c.item.duration > 0 && first >= 0 && at-first >= c.item.duration {
			return errDone
		}
		if err := c.send(ctx, tag, packet, false); err != nil {
			return err
		}
	}
}

// takes reports whether the player wants that kind of packet, and in that codec.
func (it *item) takes(kind remux.Kind, codec remux.Codec) bool {
	unwanted := kind == remux.Video && it.selection.Video == fanout.None ||
		kind == remux.Audio && it.selection.Audio == fanout.None
	return kind == remux.Data || !unwanted && it.selection.Takes(codec)
}

// copyRecording follows a recording that is still growing.
func (c *copier) copyRecording(ctx context.Context) error {
	recording, began := c.item.recording, time.Now()
	position := recording.KeyBefore(c.item.position)
	if !c.item.resuming {
		if err := c.send(ctx, recording.Metadata(position), flvsource.FirstPacket(flv.Tag{}), false); err != nil {
			return err
		}
	}
	lead := remux.Audio
	if tracks := recording.Tracks(position); len(tracks) > 0 && c.item.takes(tracks[0].Kind, tracks[0].Codec) {
		lead = tracks[0].Kind
	}
	from := max(c.item.position, position)
	for dry := false; ; {
		err := recording.Play(position, func(tag flv.Tag) error {
			return c.sendRecorded(ctx, tag, lead, began.Add(-from))
		})
		if err != nil || !recording.Growing {
			return err
		}
		if recording.Length() > position {
			position, dry = recording.Length(), false
		} else if !dry && position-from < time.Since(began) {
			dry = true
			_ = c.request.WriteMessage(rtmp.StreamDry(c.request.StreamID)) // a closed connection ends ctx
		}
		if !transport.Wait(ctx, 500*time.Millisecond) {
			return ctx.Err()
		}
		if recording, err = recording.Refresh(); err != nil {
			return err
		}
	}
}

// sendRecorded keeps the player's buffer full. The recording's time 0 is due at zero.
func (c *copier) sendRecorded(ctx context.Context, tag flv.Tag, lead remux.Kind, zero time.Time) error {
	it, at, packet := &c.item, milliseconds(tag.Timestamp), flvsource.FirstPacket(tag)
	frame := packet.Type == remux.PacketFrames
	leads := frame && packet.Kind == lead
	switch {
	case it.duration > 0 && at >= it.end && leads:
		return errDone
	case it.duration > 0 && at >= it.end, it.duration == 0 && frame && !leads:
		return nil
	case it.resuming && at <= it.position, !it.takes(packet.Kind, packet.Codec):
		return nil
	}
	for { // in short sleeps, since the player may change its buffer
		early := time.Until(zero.Add(at)) - cmp.Or(time.Duration(c.buffer.Load()), defaultBuffer)
		if early <= 0 || !transport.Wait(ctx, 50*time.Millisecond) {
			break
		}
	}
	err := c.send(ctx, tag, packet, leads)
	if err == nil && it.duration == 0 && leads {
		return errDone // a duration of 0 asks for one frame
	}
	return err
}
