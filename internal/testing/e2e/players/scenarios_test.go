package players_test

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/remux/flv"
)

// Each frame holds its number, and the tone rises each second. So what a player decodes says which moment of the
// broadcast it is playing.
const (
	frameRate  = 10
	sampleRate = 48000
	firstPitch = 400 // in Hz
	pitchStep  = 40
)

// The moments of a broadcast, in seconds.
const (
	joinAt  = 7  // HLS has three segments
	eventAt = 16 // every player is playing
	// recovery is how much a player must play after the event.
	recovery = 8
	// maxLatency is how long a player may take to get there.
	maxLatency = 14
)

// span is the seconds from one moment until another.
type span struct{ from, until int }

func (s span) holds(second int) bool { return s.from <= second && second < s.until }
func (s span) length() int           { return s.until - s.from }

// A scenario is what the encoder does.
type scenario struct {
	name string
	// token makes the server ask viewers for one.
	token bool
	// The encoder sends no video, or no audio, during these.
	noVideo, noAudio span
	// unannounced withholds the audio's configuration and metadata until it starts.
	unannounced bool
	// returnsAs is the height with which the encoder reconnects after noVideo, or 0 if it stays connected.
	returnsAs int
	// audio is one of the formats below, or empty for mono AAC throughout.
	audio string
}

const (
	g711 = "g711"
	ac3  = "ac3"
	// surround is AAC that goes from stereo to 5.1 and back, between keyframes.
	surround = "surround"
)

func (s scenario) sampleRate() int {
	if s.audio == g711 {
		return 8000
	}
	return sampleRate
}

const firstHeight = 90

var outage = span{eventAt, eventAt + 2}

var scenarios = []scenario{
	{name: "steady"},
	{name: "token", token: true},
	{name: "reconnect", noVideo: outage, noAudio: outage, returnsAs: firstHeight},
	{name: "resolution", noVideo: outage, noAudio: outage, returnsAs: 144},
	{name: "late-audio", noAudio: span{0, eventAt}},
	{name: "new-audio", noAudio: span{0, eventAt}, unannounced: true},
	{name: "audio-pause", noAudio: span{eventAt, eventAt + 15}},
	{name: "video-pause", noVideo: span{eventAt, eventAt + 10}},
}

// audioScenarios are played apart from the others, as not every output carries them.
var audioScenarios = []scenario{{name: g711, audio: g711}, {name: ac3, audio: ac3}, {name: surround, audio: surround}}

// goal is the second that every player must reach.
func (s scenario) goal() int { return max(s.noVideo.until, s.noAudio.until, eventAt-4) + recovery }

// height is that of the video in a second.
func (s scenario) height(second int) int {
	if s.returnsAs != 0 && second >= s.noVideo.until {
		return s.returnsAs
	}
	return firstHeight
}

// A take is what one connection of the encoder sends.
type take struct {
	from int
	tags []flv.Tag
}

func (s scenario) takes(t *testing.T) []take {
	end := s.goal() + maxLatency + 2
	if s.returnsAs == 0 {
		return []take{s.take(t, span{0, end})}
	}
	return []take{s.take(t, span{0, s.noVideo.from}), s.take(t, span{s.noVideo.until, end})}
}

// tone returns ffmpeg's filter for the audio from a second on.
func tone(from int, layout string) string {
	return fmt.Sprintf("-af aeval=sin(2*PI*t*(%d+%d*floor(t+%d)))/4,aformat=channel_layouts=%s",
		firstPitch, pitchStep, from, layout)
}

func (s scenario) withOtherAudio(t *testing.T, clip rig.Clip) []flv.Tag {
	switch s.audio {
	case g711:
		clip.Options += " -c:a pcm_alaw"
		return rig.Tags(t, clip.File(t))
	case ac3:
		return withAC3(t, clip)
	}
	piece := func(from int, layout string) rig.AudioPiece {
		audio := rig.Clip{SampleRate: sampleRate, Options: tone(from, layout)}
		return rig.AudioPiece{From: 1000 * uint32(from), Clip: audio}
	}
	clip.Options = "-bf 0"
	return rig.WithAudio(t, clip, piece(0, "stereo"), piece(eventAt-3, "5.1"), piece(eventAt+1, "stereo"))
}

// withAC3 writes the tags of Enhanced RTMP itself, which Debian 12's ffmpeg cannot.
func withAC3(t *testing.T, clip rig.Clip) []flv.Tag {
	const frameSize, frameTime, head = 384, 32, "\x91ac-3" // at 96 kb/s
	frames := rig.Output(t, "ffmpeg", "-v", "error", "-i", clip.File(t), "-vn", "-b:a", "96k", "-f", "ac3", "-")
	tags := slices.DeleteFunc(rig.Tags(t, clip.File(t)), func(tag flv.Tag) bool { return tag.Type != flv.TagVideo })
	for i := range len(frames) / frameSize {
		body := head + frames[i*frameSize:][:frameSize]
		tags = append(tags, flv.Tag{Type: flv.TagAudio, Timestamp: uint32(i * frameTime), Body: []byte(body)})
	}
	slices.SortStableFunc(tags, func(a, b flv.Tag) int { return cmp.Compare(a.Timestamp, b.Timestamp) })
	return tags
}

func (s scenario) take(t *testing.T, during span) take {
	height := s.height(during.from)
	clip := rig.Clip{
		Seconds: during.length(), FrameRate: frameRate, FirstNumber: during.from * frameRate,
		SampleRate: s.sampleRate(), Size: fmt.Sprintf("%dx%d", height*16/9, height),
		// At this frame rate B-frames would delay the video by 0.2 s, which is three times what encoders do.
		Options: "-bf 0 " + tone(during.from, "mono"),
	}
	if s.audio != "" {
		return take{during.from, s.withOtherAudio(t, clip)}
	}
	if s.returnsAs == 0 && s.noVideo.length() > 0 { // as screen capture does: no keyframe follows the pause
		clip.Options += fmt.Sprintf(" -vf select='lt(t,%d)+gte(t,%d)' -fps_mode vfr -tune zerolatency -g %d",
			s.noVideo.from, s.noVideo.until, 2*frameRate-1)
	}
	var tags, withheld []flv.Tag
	for _, tag := range rig.Tags(t, clip.File(t)) {
		isAudio := tag.Type == flv.TagAudio
		switch {
		case s.unannounced && tag.Type == flv.TagScript:
		case isAudio && tag.Body[1] == 0 && s.unannounced: // the sequence header
			tag.Timestamp = uint32(s.noAudio.until * 1000)
			withheld = append(withheld, tag)
		case isAudio && tag.Body[1] != 0 && s.noAudio.holds(during.from+int(tag.Timestamp/1000)):
		case isAudio:
			tags, withheld = append(append(tags, withheld...), tag), nil
		default:
			tags = append(tags, tag)
		}
	}
	return take{during.from, tags}
}
