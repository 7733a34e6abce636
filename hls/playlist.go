package hls

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"spillway/remux"
)

const (
	dateLayout = "2006-01-02T15:04:05.000Z07:00"
	// queryMark ends each URI of a rendered playlist, where a query may go.
	queryMark = "\x00"

	partHoldBack = 3*partTarget + time.Millisecond
	skipTargets  = 6
)

// playlistID names a playlist. With no view, it is the multivariant one.
type playlistID struct {
	view       view
	lowLatency bool
	delta      bool
	prefix     string // from a multivariant playlist's folder to the stream's
}

func (id playlistID) fileName() string {
	if id.lowLatency {
		return string(id.view) + "-ll.m3u8"
	}
	return string(id.view) + ".m3u8"
}

// lister writes the tags of one media playlist, segment by segment.
type lister struct {
	playlistID
	session string
	keys    *keyring
	last    *segment
	key     string // the tag that is in force
}

func (l *lister) uri(id objectID) string {
	id.view = l.view
	return l.session + "/" + id.fileName() + queryMark
}

func (l *lister) mp4(s *segment) bool { return l.lowLatency || s.period.mp4 }

// startsPeriod is false for the first segment, whose number the header gives.
func (l *lister) startsPeriod(s *segment) bool { return l.last != nil && l.last.period != s.period }

func (l *lister) entry(s *segment, first, withParts bool) mediaEntry {
	var b strings.Builder
	e := mediaEntry{duration: s.duration, discontinuity: l.startsPeriod(s), uri: l.uri(objectID{kind: tsSegment, number: s.sequence})}
	if l.mp4(s) {
		e.uri = l.uri(objectID{kind: mp4Segment, number: s.sequence})
	}
	if l.mp4(s) && (first || e.discontinuity) {
		l.useKey(&b, "") // an initialisation section is not encrypted
		fmt.Fprintf(&b, "#EXT-X-MAP:URI=\"%s\"\n", l.uri(objectID{kind: initSection, number: s.period.number}))
	}
	if l.keys != nil {
		l.useKey(&b, fmt.Sprintf("METHOD=AES-128,URI=\"%s\",IV=0x%032X", l.uri(objectID{kind: keyFile, number: l.keys.number(s.sequence)}), s.sequence))
	}
	fmt.Fprintf(&b, "#EXT-X-PROGRAM-DATE-TIME:%s\n", s.date.Format(dateLayout))
	dateRanges(&b, s, l.last == nil)
	cueTags(&b, s)
	if withParts {
		l.writeParts(&b, s)
	}
	e.tags, l.last = b.String(), s
	return e
}

func (l *lister) useKey(b *strings.Builder, attributes string) {
	if attributes == "" && l.key != "" {
		b.WriteString("#EXT-X-KEY:METHOD=NONE\n")
	} else if attributes != l.key {
		fmt.Fprintf(b, "#EXT-X-KEY:%s\n", attributes)
	}
	l.key = attributes
}

func (l *lister) writeParts(b *strings.Builder, s *segment) {
	lead := l.view.tracks(s.period)[0]
	for i, p := range s.parts {
		fmt.Fprintf(b, "#EXT-X-PART:DURATION=%.3f,URI=\"%s\"", p.duration.Seconds(), l.uri(objectID{kind: mp4Part, number: s.sequence, part: i}))
		if at := slices.IndexFunc(p.frames, func(f *remux.Frame) bool { return f.Track.Is(lead) }); at >= 0 && p.frames[at].Key {
			b.WriteString(",INDEPENDENT=YES")
		}
		b.WriteByte('\n')
	}
}

// renderMedia needs a listed segment, and a fixed target duration.
func (p *Packager) renderMedia(id playlistID) ([]byte, error) {
	w := &p.cutter.window
	segments, l := w.listed(), lister{playlistID: id, session: p.session, keys: p.keys}
	out := mediaPlaylist{
		version: 3, target: w.target, ended: p.ended,
		sequence: segments[0].sequence, discontinuitySequence: segments[0].period.number,
	}
	if l.mp4(segments[len(segments)-1]) {
		out.version = 6
	}
	open, toEnd := w.open(), length(segments)
	if id.lowLatency {
		out.version = 9
		out.head = fmt.Sprintf("#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,CAN-SKIP-UNTIL=%d,PART-HOLD-BACK=%.3f\n#EXT-X-PART-INF:PART-TARGET=%.3f\n",
			skipTargets*w.target/time.Second, partHoldBack.Seconds(), partTarget.Seconds())
		if open != nil {
			toEnd += open.duration
		}
	}
	var skipped strings.Builder
	count := 0
	for ; id.delta && !p.ended && toEnd-segments[0].duration > skipTargets*w.target && len(segments) > 1; segments = segments[1:] {
		dateRanges(&skipped, segments[0], count == 0) // a delta update keeps these
		toEnd, l.last, count = toEnd-segments[0].duration, segments[0], count+1
	}
	for i, s := range segments {
		toEnd -= s.duration
		out.entries = append(out.entries, l.entry(s, i == 0, id.lowLatency && toEnd < 3*w.target))
	}
	if e := &out.entries[0]; count > 0 {
		fmt.Fprintf(&skipped, "#EXT-X-SKIP:SKIPPED-SEGMENTS=%d\n%s", count, discontinuityTag(*e))
		e.tags, e.discontinuity = skipped.String()+e.tags, false
	}
	if id.lowLatency && !p.ended {
		out.tail = p.liveEdge(&l)
	}
	return out.encode()
}

func discontinuityTag(e mediaEntry) string {
	if e.discontinuity {
		return "#EXT-X-DISCONTINUITY\n"
	}
	return ""
}

// liveEdge lists the open segment's parts, the next part, and the other renditions.
func (p *Packager) liveEdge(l *lister) string {
	var b strings.Builder
	w := &p.cutter.window
	if open := w.open(); open != nil && len(open.parts) > 0 {
		e := l.entry(open, false, true)
		b.WriteString(discontinuityTag(e) + e.tags)
	}
	sequence, part := w.edge()
	fmt.Fprintf(&b, "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"%s\"\n", l.uri(objectID{kind: mp4Part, number: sequence, part: part}))
	for _, other := range l.last.period.views() {
		if other != l.view && other != mainView && l.view != mainView {
			fmt.Fprintf(&b, "#EXT-X-RENDITION-REPORT:URI=\"%s%s\",LAST-MSN=%d,LAST-PART=%d\n",
				playlistID{view: other, lowLatency: true}.fileName(), queryMark, l.last.sequence, len(l.last.parts)-1)
		}
	}
	return b.String()
}
