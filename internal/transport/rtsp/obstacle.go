package rtsp

import (
	"fmt"
	"slices"
	"time"

	"spillway/internal/media/stream"
)

// This file accounts for the bytes that give no frames, so that the stream's health can say why.

const (
	obstacleNotRTP    = "What the camera sends is not RTP. Check its firmware, and any proxy in between."
	obstacleChannel   = "The camera sends on another channel than it has agreed to. Try spillway_transport=udp."
	obstacleDiscarded = "The camera sends only tracks that cannot be carried. Set it to H.264 with AAC."
	obstacleEncrypted = "The camera's packets of SRTP cannot be read. Turn SRTP off, as rtsps:// is encrypted anyway."

	// A track is left out if its first so many packets are all of another payload type.
	maxForeign = 50
)

// tally is what has come since the stream was last told.
type tally struct {
	bytes    int
	obstacle string // for the last of them that were skipped
	hasMedia bool
	// transportAt is when MPEG-TS last came, whose reader keeps an account of its own.
	transportAt time.Duration
}

func (r *receiver) skip(bytes int, obstacle string) {
	r.tally.bytes += bytes
	r.tally.obstacle = obstacle
}

// skipForeign takes a packet of another payload type than its track's.
func (r *receiver) skipForeign(t *track, p packet) {
	r.tally.bytes += len(p.payload)
	t.sequence.foreign++
	if t.sequence.started {
		return
	}
	t.foreignType = p.payloadType
	if t.foreignPackets++; t.foreignPackets == maxForeign {
		r.leaveOut(r.leftOut)
	}
}

// skipEncrypted takes a packet of SRTP that the client has dropped, whose size and track it does not tell.
func (r *receiver) skipEncrypted(isForeign bool) {
	r.skip(rtpHeaderSize, obstacleEncrypted)
	for _, t := range r.tracks {
		if isForeign {
			t.sequence.foreign++
		}
	}
}

// accept takes a packet of a track's own.
func (r *receiver) accept(t *track, p packet) {
	if r.tally.hasMedia = true; t.isTS() {
		r.tally.transportAt = p.arrival
	} else {
		r.tally.bytes += len(p.payload)
	}
	wasLeftOut := t.foreignPackets >= maxForeign
	if t.foreignPackets = 0; wasLeftOut {
		r.leaveOut(r.leftOut)
	}
}

// leaveOut takes the names of the tracks that the SDP shows cannot be carried, and adds those that the packets do.
func (r *receiver) leaveOut(names []string) {
	r.leftOut = names
	names = slices.Clip(names)
	for _, t := range r.tracks {
		if t.foreignPackets >= maxForeign {
			names = append(names, t.name()+" with a wrong payload type")
		}
	}
	r.out.Send(stream.Message{LeftOut: names})
}

// count follows each batch of packets.
func (r *receiver) count(now time.Duration) {
	if r.tally.bytes > 0 && (r.tally.transportAt == 0 || now-r.tally.transportAt > time.Second) {
		r.out.Count(r.tally.bytes)
		r.tally.bytes = 0
	}
}

// describe says why no frames have come since it was last called, unless the reason lies within the tracks.
func (r *receiver) describe(bool) (obstacle string) {
	if !r.tally.hasMedia {
		obstacle = r.tally.obstacle
	}
	r.tally.hasMedia = false
	r.tally.obstacle = ""
	for _, t := range r.tracks {
		if t.foreignPackets > 0 {
			return fmt.Sprintf("The camera sends its %s with payload type %d, but has described it as %d. "+
				"Set it to another codec and back, or restart it.", t.name(), t.foreignType, t.payload)
		}
	}
	return obstacle
}
