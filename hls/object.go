package hls

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/segments"
	"spillway/remux"
	"spillway/remux/fmp4"
	"spillway/remux/ts"
)

type objectKind uint8

const (
	tsSegment objectKind = iota
	mp4Segment
	mp4Part
	initSection
	keyFile
)

var extensions = [...]string{tsSegment: "ts", mp4Segment: "m4s", mp4Part: "m4s", initSection: "mp4", keyFile: "key"}

// objectID names something that never changes.
type objectID struct {
	kind   objectKind
	view   view
	number int64 // of the segment, the period or the key
	part   int
}

func (id objectID) fileName() string {
	switch id.kind {
	case mp4Part:
		return fmt.Sprintf("%s-%d.%d.m4s", id.view, id.number, id.part)
	case keyFile:
		id.view = mainView // all renditions share it
	}
	return fmt.Sprintf("%s-%d.%s", id.view, id.number, extensions[id.kind])
}

// parseObjectName takes only the one spelling of each name, so that caches hold an object once.
// Whether the view exists is for the caller to check.
func parseObjectName(name string) (id objectID, ok bool) {
	prefix, rest, _ := strings.Cut(name, "-")
	number, extension, _ := strings.Cut(rest, ".")
	part, partExtension, isPart := strings.Cut(extension, ".")
	id.view = view(prefix)
	if id.number, ok = parseNumber(number, 16); !ok || id.number == 0 || prefix == "" {
		return id, false
	}
	if isPart {
		index, ok := parseNumber(part, 4)
		id.kind, id.part = mp4Part, int(index)
		return id, ok && partExtension == extensions[mp4Part]
	}
	kind := slices.Index(extensions[:], extension)
	id.kind = objectKind(kind)
	return id, kind >= 0
}

func parseNumber(text string, maxDigits int) (int64, bool) {
	n, err := strconv.ParseUint(text, 10, 63)
	return int64(n), err == nil && len(text) <= maxDigits && (text[0] != '0' || text == "0")
}

// object is encoded on first use, outside the packager's lock. Encoding again
// gives the same bytes, so an idle object can be dropped.
type object struct {
	load     func() (*httpbody.Body, error)
	duration time.Duration // that it adds to a viewer's playing time
	idle     bool
}

func (p *Packager) dropIdleObjects() {
	for id, o := range p.objects {
		if o.idle {
			delete(p.objects, id)
		}
		o.idle = true
	}
}

// object returns nil for one that does not exist, or not yet.
func (p *Packager) object(id objectID) *object {
	o := p.objects[id]
	if o == nil {
		encode, duration := p.encoder(id)
		if encode == nil {
			return nil
		}
		o = &object{duration: duration, load: sync.OnceValues(func() (*httpbody.Body, error) {
			pieces, err := encode()
			return httpbody.New(pieces, id.contentType(), p.session+"-"+id.fileName()), err
		})}
		p.objects[id] = o
	}
	o.idle = false
	return o
}

func (id objectID) contentType() string {
	switch {
	case id.kind == tsSegment:
		return "video/mp2t"
	case id.kind == keyFile:
		return "application/octet-stream"
	case id.view[0] == 'a':
		return "audio/mp4"
	}
	return "video/mp4"
}

// encoder makes an object's bytes. It takes no lock.
type encoder func() ([][]byte, error)

func constant(b []byte) encoder { return func() ([][]byte, error) { return [][]byte{b}, nil } }

func (p *Packager) encoder(id objectID) (encode encoder, duration time.Duration) {
	w := p.index.Window()
	if id.kind == initSection || id.kind == keyFile {
		for _, s := range w.Held() {
			if id.kind == initSection && s.Period.Number == id.number {
				return constant(fmp4.Init(id.view.tracks(s.Period))), 0
			}
			if id.kind == keyFile && p.keys != nil && p.keys.number(s.Sequence) == id.number {
				return constant(p.keys.key(id.number)), 0
			}
		}
		return nil, 0
	}
	s := w.Find(id.number)
	switch {
	case s == nil:
		return nil, 0
	case id.kind == mp4Part && id.part < len(s.Parts):
		encode, duration = partEncoder(s.Period, s.Parts[id.part], id.view), s.Parts[id.part].Duration
	case id.kind == mp4Segment && s.Closed:
		encode, duration = p.joinParts(s, id.view), s.Duration
	case id.kind == tsSegment && s.Closed && !p.mp4.has(s.Period):
		encode, duration = tsEncoder(s, id.view), s.Duration
	default:
		return nil, 0
	}
	if !id.view.leads(s.Period) {
		duration = 0
	}
	if p.keys != nil {
		encode = p.keys.encrypting(id.number, encode)
	}
	return encode, duration
}

// joinParts shares the parts' bytes, unless each is encrypted on its own.
func (p *Packager) joinParts(s *segments.Segment, v view) encoder {
	var parts []encoder
	for i, part := range s.Parts {
		if p.keys != nil {
			parts = append(parts, partEncoder(s.Period, part, v))
			continue
		}
		load := p.object(objectID{mp4Part, v, s.Sequence, i}).load
		parts = append(parts, func() ([][]byte, error) {
			b, err := load()
			return b.Pieces, err
		})
	}
	return func() (all [][]byte, _ error) {
		for _, encode := range parts {
			pieces, err := encode()
			if err != nil {
				return nil, err
			}
			all = append(all, pieces...)
		}
		return all, nil
	}
}

func partEncoder(in *segments.Period, p *segments.Part, v view) encoder {
	return func() ([][]byte, error) {
		fragment := fmp4.Fragment{Sequence: p.Number, Tracks: v.tracks(in), Frames: p.Frames}
		for _, t := range fragment.Tracks {
			fragment.Next = append(fragment.Next, p.Next[slices.Index(in.Tracks, t)])
		}
		if !v.leads(in) {
			fragment.Frames = slices.DeleteFunc(slices.Clone(p.Frames), func(f *remux.Frame) bool {
				return f.Track.Kind == remux.Data
			})
		}
		if p.Resumes {
			fragment.Frames = showEarly(fragment.Frames, fragment.Tracks[0])
		}
		data, err := fragment.Append(nil)
		return [][]byte{data}, err
	}
}

// showEarly has a track's first frame decoded and shown before anything else
// starts, and so for longer. After a discontinuity, hls.js puts the earliest time
// of decoding where the last frame ended, and browsers stall at the hole.
func showEarly(frames []*remux.Frame, track *remux.Track) []*remux.Frame {
	i := slices.IndexFunc(frames, func(f *remux.Frame) bool { return f.Track.Is(track) })
	if i < 0 || track.Kind != remux.Video || !frames[i].Key || frames[i].OpenGOP {
		return frames
	}
	first := *frames[i]
	for _, f := range frames {
		if f.Track.Kind == remux.Audio {
			first.DTS = min(first.DTS, max(f.DTS-time.Millisecond, 0)) // clear of rounding
		}
	}
	first.PTS = first.DTS
	return slices.Replace(slices.Clone(frames), i, i+1, &first)
}

func tsEncoder(s *segments.Segment, v view) encoder {
	return func() ([][]byte, error) {
		out := ts.Segment{Sequence: uint64(s.Sequence), Tracks: v.tracks(s.Period)}
		if s.HasCues && v.leads(s.Period) {
			out.Tracks = append(out.Tracks, remux.DataTrack)
		}
		for _, p := range s.Parts {
			out.Frames = append(out.Frames, p.Frames...)
		}
		data, err := out.Append(nil)
		return [][]byte{data}, err
	}
}
