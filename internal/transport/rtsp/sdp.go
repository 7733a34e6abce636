package rtsp

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"spillway/remux"
)

const maxMedia = 16

// offer is what a camera's SDP says. It is read here, because the client
// refuses a whole camera for one odd line, even in a track that is not wanted.
type offer struct {
	attributes []string // those that the client needs
	media      []*media // that can be carried, video first
	leftOut    []string
	// discarded are those left out that are set up even so, since GStreamer's server may send
	// nothing while one of its tracks is not. Video would cost too much for that.
	discarded []*media
}

type media struct {
	kind       remux.Kind
	secure     bool
	attributes []string
	sendOnly   bool
	payload    uint8

	encoding string // in capitals
	rate     int    // 0 if it is not given
	channels int
	options  map[string]string // by their names in lower case
}

// staticPayloads need no rtpmap (RFC 3551).
var staticPayloads = map[uint8]string{
	0: "PCMU/8000", 8: "PCMA/8000", 9: "G722/8000", 10: "L16/44100/2", 11: "L16/44100", 14: "MPA/90000",
	26: "JPEG/90000", 32: "MPV/90000", 33: "MP2T/90000",
}

var plainName = regexp.MustCompile(`^[\w.+-]{1,32}$`)

func (m *media) name() string {
	switch {
	case strings.Contains(m.encoding, "ONVIF"):
		return "ONVIF metadata"
	case !plainName.MatchString(m.encoding):
		return "unknown " + string(m.kind)
	case m.isG711() && m.rate != g711Rate:
		return fmt.Sprintf("%s/%d %s", m.encoding, m.rate, m.kind)
	}
	return m.encoding + " " + string(m.kind)
}

func (m *media) isG711() bool { return m.encoding == "PCMA" || m.encoding == "PCMU" }

func (m *media) isTS() bool { return m.encoding == "MP2T" }

// hasStaticG711 marks a track that may come in the other law than the SDP says.
func (m *media) hasStaticG711() bool {
	return m.isG711() && (m.payload == payloadPCMU || m.payload == payloadPCMA)
}

func (m *media) accepts(payload uint8) bool {
	return payload == m.payload || m.hasStaticG711() && (payload == payloadPCMU || payload == payloadPCMA)
}

func (m *media) clockRate() int { return cmp.Or(m.rate, videoRate) }

func (m *media) isCarried() bool {
	if m.isTS() {
		return true
	} else if m.kind == remux.Video {
		return videoCodecs[m.encoding] != ""
	}
	return m.kind == remux.Audio && audioCodecs[m.encoding] != "" &&
		(!m.isG711() || m.rate == g711Rate && m.channels <= 2)
}

func readOffer(sdp string) *offer {
	sections := [][]string{nil}
	for line := range strings.FieldsFuncSeq(sdp, func(r rune) bool { return r == '\r' || r == '\n' || r == 0 }) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "m=") {
			sections = append(sections, nil)
		}
		sections[len(sections)-1] = append(sections[len(sections)-1], line)
	}
	o := &offer{leftOut: []string{}, attributes: needed(sections[0], isURL)}
	var all []*media
	for _, lines := range sections[1:min(len(sections), 1+maxMedia)] {
		all = append(all, readMedia(lines))
	}
	// A track for talking back is marked as sendonly. Some cameras mark them all so.
	hasBackChannel := slices.ContainsFunc(all, func(m *media) bool { return !m.sendOnly && m.kind != remux.Data })
	// MPEG-TS has a clock of its own, with which no other track can be lined up.
	main := slices.IndexFunc(all, func(m *media) bool { return m.isCarried() && (m.kind == remux.Video || m.isTS()) })
	isTS := main >= 0 && all[main].isTS()
	for i, m := range all {
		switch {
		case i == main:
			o.media = slices.Insert(o.media, 0, m)
		case m.sendOnly && hasBackChannel && m.kind == remux.Audio:
		case m.isCarried() && (m.kind == remux.Video || m.isTS()):
		case !m.isCarried() || isTS:
			o.leftOut = append(o.leftOut, m.name())
			if m.kind != remux.Video && m.encoding != "" && m.attributes != nil {
				o.discarded = append(o.discarded, m)
			}
		default:
			o.media = append(o.media, m)
		}
	}
	return o
}

// needed picks the attributes that the client must have.
func needed(lines []string, isUsable func(control string) bool) (attributes []string) {
	for _, line := range lines {
		if control, ok := strings.CutPrefix(line, "a=control:"); ok && isUsable(strings.TrimSpace(control)) {
			attributes = append(attributes, "a=control:"+strings.TrimSpace(control))
		} else if strings.HasPrefix(line, "a=key-mgmt:mikey ") {
			attributes = append(attributes, line)
		}
	}
	return attributes
}

// isControl keeps from the client what it would crash on.
func isControl(text string) bool {
	_, err := url.Parse("rtsp://camera/" + text)
	return err == nil && text != "*" && !strings.Contains(text, "#")
}

// readMedia takes the first of a section's formats that can be carried.
func readMedia(lines []string) *media {
	const maxFormats = 16
	fields := append(strings.Fields(strings.TrimPrefix(lines[0], "m=")), "", "", "", "")
	first := media{
		kind: remux.Kind(strings.ToLower(fields[0])), secure: strings.Contains(fields[2], "SAVP"),
		attributes: needed(lines, isControl), sendOnly: slices.Contains(lines, "a=sendonly"),
	}
	if first.kind != remux.Video && first.kind != remux.Audio {
		first.kind = remux.Data
	}
	for _, text := range fields[3:min(len(fields), 3+maxFormats)] {
		payload, err := strconv.ParseUint(text, 10, 7)
		if err != nil {
			continue
		}
		m := first
		if m.readFormat(lines, uint8(payload)); m.isCarried() {
			return &m
		} else if first.encoding == "" {
			first = m
		}
	}
	return &first
}

func (m *media) readFormat(lines []string, payload uint8) {
	own, other := attribute(lines, "rtpmap", payload)
	parts := append(strings.Split(cmp.Or(own, staticPayloads[payload], other), "/"), "", "")
	rate, _ := strconv.ParseUint(strings.TrimSpace(parts[1]), 10, 20)
	channels, _ := strconv.ParseUint(strings.TrimSpace(parts[2]), 10, 4)
	m.payload = payload
	m.encoding = strings.ToUpper(parts[0])
	m.rate = int(rate)
	m.channels = max(int(channels), 1)
	if m.isG711() && !slices.Contains(audioRates, m.rate) { // it is at most the rate of the timestamps
		m.rate = g711Rate
	}
	m.options = map[string]string{}
	for option := range strings.SplitSeq(cmp.Or(attribute(lines, "fmtp", payload)), ";") {
		name, value, _ := strings.Cut(option, "=")
		m.options[strings.ToLower(strings.TrimSpace(name))] = strings.TrimSpace(value)
	}
}

// attribute also returns one for another payload type, as cameras get that number wrong.
func attribute(lines []string, name string, payload uint8) (own, other string) {
	for _, line := range lines {
		if rest, ok := strings.CutPrefix(line, "a="+name+":"); ok {
			number, value, _ := strings.Cut(strings.TrimSpace(rest), " ")
			if other = strings.TrimSpace(value); number == strconv.Itoa(int(payload)) {
				return other, ""
			}
		}
	}
	return "", other
}

// sdp returns just what the client needs to set up the media. It names no codec, so that the client checks none.
func (o *offer) sdp() []byte {
	lines := slices.Concat([]string{"v=0", "o=- 0 0 IN IP4 0.0.0.0", "s=-", "t=0 0"}, o.attributes)
	for _, m := range slices.Concat(o.media, o.discarded) {
		kind := strings.Replace(string(m.kind), string(remux.Data), "application", 1)
		profile, payloads := "AVP", strconv.Itoa(int(m.payload))
		if m.secure {
			profile = "SAVP"
		}
		if m.hasStaticG711() {
			payloads = "0 8"
		}
		lines = append(lines, fmt.Sprintf("m=%s 0 RTP/%s %s", kind, profile, payloads),
			fmt.Sprintf("a=rtpmap:%d any/%d", m.payload, m.clockRate()))
		lines = append(lines, m.attributes...)
	}
	return []byte(strings.Join(lines, "\r\n") + "\r\n")
}
