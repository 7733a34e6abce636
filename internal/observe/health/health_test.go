package health_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"spillway/hls"
	"spillway/internal/media/stream"
	"spillway/internal/observe/health"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func sending(rates stream.Rates) stream.Status {
	return stream.Status{
		State: stream.Live, Sources: []stream.SourceStatus{{Role: stream.Primary, OnAir: true, Rates: rates}},
	}
}

func having(state stream.State, sources ...stream.SourceStatus) stream.Status {
	return stream.Status{State: state, Sources: sources}
}

func carrying(tracks ...stream.Track) stream.Status {
	return stream.Status{State: stream.Live, Tracks: tracks}
}

func repaired(kind remux.Repair, ago time.Duration) stream.Status {
	return stream.Status{
		State: stream.Live, Repairs: []stream.RepairCount{{Kind: kind, Count: 1, Last: time.Now().Add(-ago)}},
	}
}

func TestFindings(t *testing.T) {
	cut := sending(stream.Rates{KeyframeInterval: 4})
	hevc := stream.Track{Codec: remux.HEVC}
	for name, c := range map[string]struct {
		status stream.Status
		level  health.Level
		says   string
	}{
		"steady": {sending(stream.Rates{KeyframeInterval: 4, Speed: 0.99, FrameRate: 30, AudioLead: 0.2}),
			health.Good, ""},
		"slides":          {sending(stream.Rates{Speed: 0.9, FrameRate: 1}), health.Good, ""},
		"unreadable H264": {carrying(stream.Track{Codec: remux.H264}), health.Good, ""},
		"long GOP": {sending(stream.Rates{KeyframeInterval: 8.3}), health.Warning,
			"every 8.3 s, so HLS has about 25 s of latency"},
		"forced cuts": {cut, health.Warning, "more than an HLS segment holds"},
		"slow uplink": {sending(stream.Rates{Speed: 0.7, FrameRate: 30, Bitrate: 2e6}), health.Bad,
			"lower the bitrate to under 1600 kb/s"},
		"no -re": {sending(stream.Rates{Speed: 9}), health.Warning, "add -re"},
		"drift": {sending(stream.Rates{FrameRate: 30, AudioLead: -1.5}), health.Warning,
			"drift 1.5 s behind"},
		"HEVC, twice": {carrying(hevc, hevc), health.Warning, "set the encoder to H.264"},
		"4:4:4": {carrying(stream.Track{Codec: remux.H264, CodecString: "avc1.f4001f"}), health.Warning,
			"yuv420p"},
		"G.711": {carrying(stream.Track{Codec: "pcma", MissingFrom: []string{"hls"}}), health.Bad,
			"Set the encoder to AAC"},
		"no PAT": {having(stream.Starting, stream.SourceStatus{NoFrames: "It has no PAT."}), health.Bad,
			"The source sends data, but no frames come of it. It has no PAT."},
		"frames stop": {having(stream.Waiting, stream.SourceStatus{OnAir: true, NoFrames: "It is scrambled."}),
			health.Bad, "scrambled"},
		"a standby without frames": {having(stream.Live, stream.SourceStatus{OnAir: true, Sending: true},
			stream.SourceStatus{Role: stream.Backup, NoFrames: "Why."}), health.Warning, "The backup sends data"},
		"just connected": {having(stream.Starting, stream.SourceStatus{ConnectedAt: time.Now()}), health.Good, ""},
		"never sent": {having(stream.Starting, stream.SourceStatus{ConnectedAt: time.Now().Add(-15 * time.Second)}),
			health.Bad, "sends nothing"},
		"gone":         {stream.Status{State: stream.Waiting}, health.Bad, "has disconnected"},
		"a fresh jump": {repaired(remux.RepairTimeJump, 0), health.Warning, "Timestamps jumped"},
		"an old jump":  {repaired(remux.RepairTimeJump, time.Hour), health.Good, "Timestamps jumped"},
		"harmless":     {repaired(remux.RepairRepeatedConfig, 0), health.Good, "repeats"},
	} {
		var segments hls.Stats
		if reflect.DeepEqual(c.status, cut) {
			segments = hls.Stats{TargetDuration: 2 * time.Second, ForcedCuts: 1}
		}
		report := health.Check(c.status, segments)
		said := len(report.Findings) == 1 && strings.Contains(report.Findings[0].Message, c.says)
		if c.says == "" {
			said = len(report.Findings) == 0
		}
		if report.Level != c.level || !said {
			t.Errorf("%s: %+v", name, report)
		}
	}
}
