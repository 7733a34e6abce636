// Package health says in plain words why a stream or the server looks bad, and what to do.
package health

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"spillway/hls"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// Level is how much a finding matters.
type Level string

// The levels. A note needs no action.
const (
	Good    Level = "good"
	Note    Level = "note"
	Warning Level = "warning"
	Bad     Level = "bad"
)

// Rank orders the levels, from 0 for good.
func (l Level) Rank() int { return slices.Index([]Level{Good, Note, Warning, Bad}, l) }

// Finding is one thing that is wrong.
type Finding struct {
	Code    string `json:"code"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
}

// Report holds the findings, worst first.
type Report struct {
	// Level is good, warning or bad.
	Level    Level     `json:"level"`
	Findings []Finding `json:"findings"`
}

// recently is how long a repair counts as going on.
const recently = time.Minute

type findings []Finding

func (f *findings) add(code string, level Level, format string, args ...any) {
	finding := Finding{code, level, fmt.Sprintf(format, args...)}
	if !slices.Contains(*f, finding) { // several tracks may share a fault
		*f = append(*f, finding)
	}
}

// Check judges a stream. The others are findings from outside it, such as its recorder's.
func Check(s stream.Status, packager hls.Stats, others ...Finding) Report {
	f := append(findings{}, others...)
	f.checkSources(s)
	if s.State == stream.Live {
		rates := s.OnAir().Rates
		f.checkKeyframes(rates.KeyframeInterval, packager)
		f.checkSpeed(rates)
		f.checkDrift(rates)
	}
	for _, source := range s.Sources {
		f.checkFrames(s.State, source)
		f.checkLeftOut(source.LeftOut)
		f.checkLink(source.Link)
	}
	for _, t := range s.Tracks {
		f.checkCodec(t)
	}
	for _, r := range s.Repairs {
		level := Warning
		if r.Kind.Harmless() || time.Since(r.Last) > recently ||
			r.Kind == remux.RepairMissingKeyframe && s.State == stream.Live {
			level = Note
		}
		f.add(string(r.Kind), level, "%s", r.Kind.Advice())
	}
	return f.report()
}

func (f findings) report() Report {
	slices.SortStableFunc(f, func(a, b Finding) int { return cmp.Compare(b.Level.Rank(), a.Level.Rank()) })
	if len(f) == 0 || f[0].Level == Note {
		return Report{Good, f}
	}
	return Report{f[0].Level, f}
}

func (f *findings) checkSources(s stream.Status) {
	switch {
	case s.State == stream.Waiting && len(s.Sources) == 0:
		f.add("no_source", Bad, "The encoder has disconnected. Viewers are waiting, and go on if it returns "+
			"within the grace period.")
	case s.State != stream.Live && slices.ContainsFunc(s.Sources,
		func(source stream.SourceStatus) bool { return source.Sending || source.NoFrames != "" }):
		// It goes on air at its next keyframe, or checkFrames says why not.
	case s.State == stream.Waiting, s.State == stream.Starting && slices.ContainsFunc(s.Sources, isOverdue):
		f.add("silent_source", Bad, "The encoder is connected but sends nothing. Check its network and its input.")
	case s.OnAir().Role == stream.Backup && s.Pinned == "":
		f.add("on_backup", Warning, "The backup is on air. Check the primary encoder, which takes over once it "+
			"has been steady for 5 s.")
	}
}

// isOverdue reports whether a source has been connected for longer than any takes to send its first media.
func isOverdue(source stream.SourceStatus) bool {
	const patience = 10 * time.Second
	return time.Since(source.ConnectedAt) > patience
}

func (f *findings) checkFrames(state stream.State, source stream.SourceStatus) {
	if source.NoFrames == "" {
		return
	}
	level := Bad
	if state == stream.Live && (!source.OnAir || !source.Sending) {
		level = Warning // it is a standby, or its video has paused
	}
	who := "source"
	if source.Role == stream.Backup {
		who = "backup"
	} else if state == stream.Live && !source.OnAir {
		who = "primary"
	}
	f.add("no_frames", level, "The %s sends data, but no frames come of it. %s", who, source.NoFrames)
}

func (f *findings) checkKeyframes(interval float64, packager hls.Stats) {
	const longest, segmentsBehind = 4.5, 3
	switch {
	case packager.ForcedCuts > 0 && interval > packager.TargetDuration.Seconds()+0.5:
		f.add("long_keyframe_interval", Warning,
			"Keyframes come up to %.1f s apart, which is more than an HLS segment holds, "+
				"so new viewers wait for video. Set the keyframe interval to 2 s.", interval)
	case interval > longest:
		f.add("long_keyframe_interval", Warning,
			"Keyframes come every %.1f s, so HLS has about %.0f s of latency. "+
				"Set the keyframe interval to 2 s.", interval, segmentsBehind*interval)
	}
}

func (f *findings) checkSpeed(r stream.Rates) {
	const measuredOver = 10 // seconds
	slowest := 0.93
	if r.FrameRate > 0 {
		slowest -= 1 / (measuredOver * r.FrameRate) // one frame more or less is chance
	}
	switch {
	case r.Speed > 0 && r.Speed < slowest:
		f.add("slow_uplink", Bad, "Media arrives at %.0f%% of real time, so viewers will stall. The uplink or "+
			"the encoder cannot keep up: lower the bitrate to under %.0f kb/s.",
			100*r.Speed, 0.8*float64(r.Bitrate)/1000)
	case r.Speed > 1.5:
		f.add("fast_source", Warning, "Media arrives at %.1f times real time, so viewers will skip. "+
			"To send a file with ffmpeg, add -re.", r.Speed)
	}
}

func (f *findings) checkDrift(r stream.Rates) {
	if math.Abs(r.AudioLead) <= 1 || r.FrameRate < 2 {
		return
	}
	side := "ahead of"
	if r.AudioLead < 0 {
		side = "behind"
	}
	f.add("drift", Warning, "Audio timestamps drift %.1f s %s the video's, which adds latency and may break the "+
		"lip sync. Take both from one clock, or restart the encoder.", math.Abs(r.AudioLead), side)
}

// checkLeftOut goes by the last word of a track's name, which is its kind.
func (f *findings) checkLeftOut(tracks []string) {
	const code = "track_left_out"
	for _, name := range tracks {
		switch remux.Kind(name[strings.LastIndex(name, " ")+1:]) {
		case remux.Video:
			f.add(code, Bad, "The source's %s cannot be carried, and is left out. Set it to H.264.", name)
		case remux.Audio:
			f.add(code, Warning, "The source's %s cannot be carried, and is left out. Set it to AAC.", name)
		default:
			f.add(code, Note, "The source's %s is left out.", name)
		}
	}
}

func (f *findings) checkLink(l *stream.Link) {
	const least, advised = 3, 4 // round trips
	if l != nil && l.Lost > 0 && l.Latency < least*l.RoundTrip {
		f.add("short_latency", Warning, "The link loses packets, and an SRT latency of %.0f ms leaves little time to "+
			"send them again. Set it to at least %.0f ms, which is four round trips.",
			1000*l.Latency, 1000*advised*l.RoundTrip)
	}
}

func (f *findings) checkCodec(t stream.Track) {
	const code = "codec_not_in_browsers"
	switch {
	case slices.Contains(t.MissingFrom, "hls"):
		f.add("codec_not_carried", Bad, "%s", t.Limit())
	case t.StopsBrowsers && strings.Contains(" mp4a.40.2 mp4a.40.5 mp4a.40.29 ", " "+t.CodecString+" "):
		f.add(code, Warning, "The audio has a channel layout that browsers cannot play, so they go without it. "+
			"Set the encoder to stereo or to standard 5.1 (in ffmpeg, -ac 2 or -channel_layout 5.1).")
	case t.StopsBrowsers:
		f.add(code, Warning, "The audio is a profile of AAC (%s) that browsers cannot play, so they go without it. "+
			"Set the encoder to AAC-LC.", t.CodecString)
	case t.Codec == remux.AC3 || t.Codec == remux.EAC3:
		f.add(code, Warning, "The audio is %s, which Chrome and Firefox cannot play, so they and FLV viewers "+
			"go without it. Set the encoder to AAC.", t.Codec)
	case t.Codec == remux.HEVC:
		f.add(code, Warning, "The video is HEVC, which browsers play only on a device that can decode it. "+
			"To reach everyone, set the encoder to H.264.")
	case isStudioH264(t.CodecString):
		f.add(code, Warning, "The video is H.264 with 10 bits, 4:2:2 or 4:4:4, which phones and most browsers "+
			"cannot play. Set the pixel format to yuv420p (NV12).")
	case t.Codec == remux.PCMA || t.Codec == remux.PCMU:
		f.add("codec_not_carried", Note, "%s", t.Limit()) // the player page does not need FLV
	case len(t.MissingFrom) > 0:
		f.add("codec_not_carried", Warning, "%s", t.Limit())
	}
}

func isStudioH264(codecString string) bool {
	profiles := []string{"avc1.6e", "avc1.7a", "avc1.f4"}
	return slices.ContainsFunc(profiles, func(profile string) bool { return strings.HasPrefix(codecString, profile) })
}
