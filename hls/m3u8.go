package hls

import (
	"bytes"
	"fmt"
	"strings"
	"time"

	"github.com/grafov/m3u8"
)

// This is the only file that knows grafov/m3u8, which is archived. Whatever the
// library lacks or writes in the wrong order goes in one custom tag for each
// place, since it writes several in map order.

type rawTags string

func (rawTags) TagName() string  { return "raw" }
func (t rawTags) String() string { return strings.TrimSuffix(string(t), "\n") }

func (t rawTags) Encode() *bytes.Buffer {
	if t == "" {
		return nil
	}
	return bytes.NewBufferString(t.String())
}

type mediaPlaylist struct {
	version                         uint8
	target                          time.Duration
	sequence, discontinuitySequence int64
	head, tail                      string // raw tags
	entries                         []mediaEntry
	ended                           bool
}

type mediaEntry struct {
	uri           string
	duration      time.Duration
	discontinuity bool
	tags          string
}

func (p mediaPlaylist) encode() ([]byte, error) {
	out, err := m3u8.NewMediaPlaylist(0, uint(len(p.entries)+1))
	if err != nil {
		return nil, fmt.Errorf("hls: %w", err)
	}
	out.SeqNo, out.DiscontinuitySeq = uint64(p.sequence), uint64(p.discontinuitySequence)
	for _, e := range p.entries {
		err := out.AppendSegment(&m3u8.MediaSegment{
			URI: e.uri, Duration: e.duration.Seconds(), Discontinuity: e.discontinuity,
			Custom: map[string]m3u8.CustomTag{"raw": rawTags(e.tags)},
		})
		if err != nil {
			return nil, fmt.Errorf("hls: %w", err)
		}
	}
	out.SetCustomTag(rawTags(p.head))
	out.SetVersion(p.version)
	out.TargetDuration = p.target.Seconds() // after the segments, which raise it
	if p.ended {
		out.Close()
	}
	return append(out.Encode().Bytes(), p.tail...), nil
}

type variant struct {
	uri, codecs, resolution, videoRange string
	peak, average                       int
	frameRate                           float64
	audioGroup, captionGroup            string
}

func encodeMultivariant(renditions string, variants []variant) []byte {
	out := m3u8.NewMasterPlaylist()
	out.SetCustomTag(rawTags(renditions))
	for _, v := range variants {
		out.Append(v.uri, nil, m3u8.VariantParams{
			Bandwidth: uint32(v.peak), AverageBandwidth: uint32(v.average), Codecs: v.codecs, Resolution: v.resolution,
			FrameRate: v.frameRate, VideoRange: v.videoRange, Audio: v.audioGroup, Captions: v.captionGroup,
		})
	}
	return bytes.ReplaceAll(out.Encode().Bytes(), []byte("PROGRAM-ID=0,"), nil) // removed from HLS in version 6
}
