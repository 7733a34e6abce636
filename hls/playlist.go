package hls

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"spillway/internal/media/segments"
	"spillway/remux"
)

const (
	dateLayout   = "2006-01-02T15:04:05.000Z07:00"
	playlistType = "application/vnd.apple.mpegurl"
	// queryMark ends each URI of a rendered playlist, where a query may go.
	queryMark = "\x00"

	skipTargets = 6
)

// playlistID names a playlist. With no view, it is the multivariant one.
type playlistID struct {
	view       view
	lowLatency bool
	allCodecs  bool // also those that stop browsers
	delta      bool
	closing    bool   // the segment that has just been closed is listed as open
	prefix     string // from a multivariant playlist's folder to the stream's
}

func (id playlistID) hasParts() bool { return id.lowLatency && id.view != "" }

func (id playlistID) fileName() string {
	if id.lowLatency {
		return string(id.view) + "-ll.m3u8"
	}
	return string(id.view) + ".m3u8"
}

// lister writes the tags of one media playlist, segment by segment.
type lister struct {
	playlistID
	session    string
	mp4Periods mp4Periods
	keys       *keyring
	last       *segments.Segment
	key        string // the tag that is in force
}

func (l *lister) uri(id objectID) string {
	id.view = l.view
	return l.session + "/" + id.fileName() + queryMark
}

func (l *lister) mp4(s *segments.Segment) bool { return l.lowLatency || l.mp4Periods.has(s.Period) }

// startsPeriod is false for the first segment, whose number the header gives.
func (l *lister) startsPeriod(s *segments.Segment) bool {
	return l.last != nil && l.last.Period != s.Period
}

func (l *lister) entry(s *segments.Segment, first, withParts bool) mediaEntry {
	var b strings.Builder
	e := mediaEntry{
		duration: s.Duration, discontinuity: l.startsPeriod(s), uri: l.uri(objectID{
			kind: tsSegment, number: s.Sequence,
		}),
	}
	if l.mp4(s) {
		e.uri = l.uri(objectID{kind: mp4Segment, number: s.Sequence})
	}
	if l.mp4(s) && (first || e.discontinuity) {
		l.useKey(&b, "") // an initialisation section is not encrypted
		fmt.Fprintf(&b, "#EXT-X-MAP:URI=\"%s\"\n", l.uri(objectID{kind: initSection, number: s.Period.Number}))
	}
	if l.keys != nil {
		l.useKey(&b, l.keyOf(s))
	}
	fmt.Fprintf(&b, "#EXT-X-PROGRAM-DATE-TIME:%s\n", s.Date.Format(dateLayout))
	dateRanges(&b, s, l.last == nil)
	cueTags(&b, s)
	if withParts {
		l.writeParts(&b, s)
	}
	e.tags, l.last = b.String(), s
	return e
}

func (l *lister) keyOf(s *segments.Segment) string {
	uri := l.uri(objectID{kind: keyFile, number: l.keys.number(s.Sequence)})
	return fmt.Sprintf("METHOD=AES-128,URI=\"%s\",IV=0x%032X", uri, s.Sequence)
}

func (l *lister) useKey(b *strings.Builder, attributes string) {
	if attributes == "" && l.key != "" {
		b.WriteString("#EXT-X-KEY:METHOD=NONE\n")
	} else if attributes != l.key {
		fmt.Fprintf(b, "#EXT-X-KEY:%s\n", attributes)
	}
	l.key = attributes
}

func (l *lister) writeParts(b *strings.Builder, s *segments.Segment) {
	lead := l.view.tracks(s.Period)[0]
	for i, p := range s.Parts {
		fmt.Fprintf(b, "#EXT-X-PART:DURATION=%.3f,URI=\"%s\"", p.Duration.Seconds(), l.uri(objectID{
			kind: mp4Part, number: s.Sequence, part: i,
		}))
		if at := slices.IndexFunc(p.Frames, func(f *remux.Frame) bool { return f.Track.Is(lead) }); at >= 0 &&
			p.Frames[at].Key {
			b.WriteString(",INDEPENDENT=YES")
		}
		b.WriteByte('\n')
	}
}

// renderMedia needs a listed segment, and a fixed target duration.
func (p *Packager) renderMedia(id playlistID) ([]byte, error) {
	w := p.index.Window()
	listed := w.Listed()
	open := w.Open()
	target := w.TargetDuration()
	l := lister{playlistID: id, session: p.session, mp4Periods: p.mp4, keys: p.keys}
	if id.closing {
		open = listed[len(listed)-1]
		listed = w.ListedBefore(open)
	}
	out := mediaPlaylist{
		version: 3, target: target, ended: p.ended,
		sequence: listed[0].Sequence, discontinuitySequence: listed[0].Period.Number,
	}
	if l.mp4(listed[len(listed)-1]) {
		out.version = 6
	}
	toEnd := segments.Length(listed)
	if id.lowLatency {
		out.version, out.head = 9, serverControl(target, w.PartTarget())
		if open != nil {
			toEnd += open.Duration
		}
	}
	var skipped []*segments.Segment
	if id.delta && !p.ended {
		skipped = listed[:skippable(listed, toEnd-skipTargets*target)]
	}
	skipTags := l.skip(skipped)
	toEnd -= segments.Length(skipped)
	// An ended playlist has no parts: hls.js can miss the last one, and then never ends.
	atEdge := id.lowLatency && !p.ended
	for i, s := range listed[len(skipped):] {
		toEnd -= s.Duration
		out.entries = append(out.entries, l.entry(s, i == 0, atEdge && toEnd < 3*target))
	}
	if first := &out.entries[0]; len(skipped) > 0 {
		first.tags, first.discontinuity = skipTags+discontinuityTag(*first)+first.tags, false
	}
	if atEdge {
		out.tail = p.liveEdge(&l, open)
	}
	return out.encode()
}

func serverControl(target, partTarget time.Duration) string {
	partHoldBack := 3*partTarget + time.Millisecond
	return fmt.Sprintf("#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,CAN-SKIP-UNTIL=%d,PART-HOLD-BACK=%.3f\n"+
		"#EXT-X-PART-INF:PART-TARGET=%.3f\n",
		skipTargets*target/time.Second, partHoldBack.Seconds(), partTarget.Seconds())
}

// skippable counts the segments that end before the boundary, but never the last.
func skippable(listed []*segments.Segment, boundary time.Duration) (count int) {
	for count < len(listed)-1 && listed[count].Duration < boundary {
		boundary -= listed[count].Duration
		count++
	}
	return count
}

// skip returns the tags that stand for segments in a delta update.
func (l *lister) skip(listed []*segments.Segment) string {
	if len(listed) == 0 {
		return ""
	}
	var b strings.Builder
	for i, s := range listed {
		dateRanges(&b, s, i == 0)
	}
	l.last = listed[len(listed)-1]
	if l.keys != nil {
		l.key = l.keyOf(l.last) // in force for a client that has merged the update
	}
	fmt.Fprintf(&b, "#EXT-X-SKIP:SKIPPED-SEGMENTS=%d\n", len(listed))
	return b.String()
}

func discontinuityTag(e mediaEntry) string {
	if e.discontinuity {
		return "#EXT-X-DISCONTINUITY\n"
	}
	return ""
}

// liveEdge lists the open segment's parts, the next part, and the other renditions.
func (p *Packager) liveEdge(l *lister, open *segments.Segment) string {
	var b strings.Builder
	if open != nil && len(open.Parts) > 0 {
		e := l.entry(open, false, true)
		b.WriteString(discontinuityTag(e) + e.tags)
	}
	sequence, part := p.index.Window().Edge()
	fmt.Fprintf(&b, "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"%s\"\n", l.uri(objectID{
		kind: mp4Part, number: sequence, part: part,
	}))
	for _, other := range p.lowLatencyViews(l.last.Period) {
		if other != l.view {
			fmt.Fprintf(&b, "#EXT-X-RENDITION-REPORT:URI=\"%s%s\",LAST-MSN=%d,LAST-PART=%d\n",
				playlistID{view: other, lowLatency: true}.fileName(), queryMark, l.last.Sequence, len(l.last.Parts)-1)
		}
	}
	return b.String()
}
