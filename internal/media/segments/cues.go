package segments

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"spillway/remux"
)

const (
	maxPendingCues = 64
	// spliceSlack lets a keyframe count as at the splice despite rounding.
	spliceSlack = 20 * time.Millisecond
)

// AdBreak lasts from one segment's start to another's.
type AdBreak struct {
	// Sequence and Date are those of its first segment.
	Sequence int64
	Date     time.Time
	// Out is the cue that began it, and In the one that ended it, if any did.
	Out, In *remux.Ad

	first  *Segment      // until its date is known
	endsAt time.Duration // as planned, or 0
}

// cueList holds the cues that wait for a segment.
type cueList struct {
	splices []*remux.Frame // by time
	current *AdBreak
	waiting []*remux.Frame
	seen    bool
}

func (l *cueList) addAd(f *remux.Frame) {
	if len(l.splices) < maxPendingCues {
		l.splices = append(l.splices, f)
		slices.SortStableFunc(l.splices, func(a, b *remux.Frame) int { return cmp.Compare(a.PTS, b.PTS) })
	}
}

func (l *cueList) wait(f *remux.Frame) {
	if len(l.waiting) < maxPendingCues {
		l.waiting, l.seen = append(l.waiting, f), true
	}
}

func (l *cueList) takeWaiting() (frames []*remux.Frame) {
	frames, l.waiting = l.waiting, nil
	return frames
}

// due reports whether a break starts or ends by the given time. It drops cues
// that change nothing: encoders repeat them.
func (l *cueList) due(at time.Duration) bool {
	at += spliceSlack
	if l.overrun(at) {
		return true
	}
	for len(l.splices) > 0 && l.splices[0].PTS <= at {
		if l.splices[0].Cue.Ad.Out == (l.current == nil) {
			return true
		}
		l.splices = l.splices[1:]
	}
	return false
}

func (l *cueList) overrun(at time.Duration) bool {
	return l.current != nil && l.current.endsAt > 0 && l.current.endsAt <= at
}

// enter gives a new segment its place among the breaks, which change only at a keyframe.
func (l *cueList) enter(s *Segment, at time.Duration, keyed bool) {
	for keyed && (l.current == nil || l.current.first != s) && l.due(at) {
		var cue *remux.Frame
		if len(l.splices) > 0 && l.splices[0].PTS <= at+spliceSlack && l.splices[0].Cue.Ad.Out == (l.current == nil) {
			cue, l.splices = l.splices[0], l.splices[1:]
		}
		if l.current == nil {
			l.startBreak(s, at, cue)
		} else {
			l.endBreak(s, cue)
		}
	}
	s.Ad, s.HasCues = l.current, l.seen
}

// startBreak counts the planned duration from the cue's time, so that a break
// which had to wait for a keyframe still ends where it should.
func (l *cueList) startBreak(s *Segment, at time.Duration, cue *remux.Frame) {
	ad := cue.Cue.Ad
	l.current = &AdBreak{Sequence: s.Sequence, Out: ad, first: s}
	if ad.Duration > 0 {
		l.current.endsAt = min(at, cue.PTS) + ad.Duration
	}
}

// endBreak has no cue if the planned duration has passed.
func (l *cueList) endBreak(s *Segment, cue *remux.Frame) {
	s.AdEnded, l.current = l.current, nil
	if cue != nil {
		s.AdEnded.In = cue.Cue.Ad
	}
}

// dated notes a segment's date, and lets go of it.
func (l *cueList) dated(s *Segment) {
	if s.Ad != nil && s.Ad.first == s {
		s.Ad.Date, s.Ad.first = s.Date, nil
	}
}

// ID3 turns a cue into an ID3v2.4 tag with one TXXX frame, whose description is the cue's name. It returns nil for
// a frame that is no cue, and for an ad cue that says nothing else.
func ID3(f *remux.Frame) *remux.Frame {
	if f.Cue == nil || f.Cue.Ad != nil && f.Cue.Text == "" {
		return nil
	}
	const utf8 = "\x03"
	plain := func(s string) string { return strings.ToValidUTF8(strings.ReplaceAll(s, "\x00", ""), "\uFFFD") }
	size := func(n int) string {
		return string([]byte{byte(n >> 21 & 0x7F), byte(n >> 14 & 0x7F), byte(n >> 7 & 0x7F), byte(n & 0x7F)})
	}
	body := utf8 + plain(f.Cue.Name) + "\x00" + plain(f.Cue.Text)
	frame := "TXXX" + size(len(body)) + "\x00\x00" + body
	return &remux.Frame{
		Track: remux.DataTrack, DTS: f.PTS, PTS: f.PTS, Data: []byte("ID3\x04\x00\x00" + size(len(frame)) + frame),
	}
}
