package rig

import (
	"cmp"
	"slices"
	"testing"

	"spillway/remux/flv"
)

// AudioPiece is audio from a time on, in milliseconds.
type AudioPiece struct {
	From uint32
	Clip Clip
}

// WithAudio returns a clip's video with one piece of audio after another, each with its own configuration.
func WithAudio(t testing.TB, video Clip, pieces ...AudioPiece) (tags []flv.Tag) {
	video.NoAudio = true
	for _, tag := range Tags(t, video.File(t)) {
		if tag.Type == flv.TagVideo {
			tags = append(tags, tag)
		}
	}
	next := uint32(0) // where the last piece has ended
	for i, piece := range pieces {
		start, until := next, uint32(1000*video.Seconds)
		if i+1 < len(pieces) {
			until = pieces[i+1].From
		}
		piece.Clip.NoVideo = true
		piece.Clip.Seconds = int(until-start)/1000 + 2
		for _, tag := range Tags(t, piece.Clip.File(t)) {
			if tag.Timestamp += start; tag.Timestamp >= until {
				next = tag.Timestamp
				break
			}
			if tag.Type == flv.TagAudio {
				tags = append(tags, tag)
			}
		}
	}
	slices.SortStableFunc(tags, func(a, b flv.Tag) int { return cmp.Compare(a.Timestamp, b.Timestamp) })
	return tags
}
