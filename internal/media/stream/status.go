package stream

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"spillway/remux"
)

// State says where a stream is in its life.
type State string

// The states.
const (
	Starting State = "starting" // a source is connected, but no frame has come
	Live     State = "live"
	Waiting  State = "waiting" // for a source to come back
	Over     State = "ended"
)

// Status is a stream at one moment.
type Status struct {
	Path          string         `json:"path"`
	State         State          `json:"state"`
	StartedAt     time.Time      `json:"started_at,omitzero"`
	Tracks        []Track        `json:"tracks"`
	Captions      bool           `json:"captions"`
	Sources       []SourceStatus `json:"sources"`
	Pinned        Role           `json:"pinned,omitempty"`
	SourceChanges int            `json:"source_changes"`
	Repairs       []RepairCount  `json:"repairs"`
	ReceivedBytes int64          `json:"received_bytes"`
	SentBytes     int64          `json:"sent_bytes"`
	// Readers counts those that are sent each frame as it comes: viewers but for HLS, restreams and other servers.
	Readers int `json:"readers"`

	// Pollers estimates the other viewers, as of HLS.
	Pollers int      `json:"-"`
	History []Sample `json:"-"`
}

// Track describes one for people.
type Track struct {
	Kind        remux.Kind  `json:"kind"`
	ID          uint8       `json:"id"`
	Codec       remux.Codec `json:"codec"`
	CodecString string      `json:"codec_string,omitempty"`
	Width       int         `json:"width,omitempty"`
	Height      int         `json:"height,omitempty"`
	// PixelAspect is such as 4:3, and DisplayWidth is the width at which that has the video shown.
	PixelAspect  string `json:"pixel_aspect_ratio,omitempty"`
	DisplayWidth int    `json:"display_width,omitempty"`
	Range        string `json:"range,omitempty"`
	// These are the code points of ITU-T H.273.
	ColorPrimaries uint8 `json:"color_primaries,omitempty"`
	ColorTransfer  uint8 `json:"color_transfer,omitempty"`
	ColorMatrix    uint8 `json:"color_matrix,omitempty"`
	FullRange      bool  `json:"full_range,omitempty"`
	SampleRate     int   `json:"sample_rate,omitempty"`
	Channels       int   `json:"channels,omitempty"`

	Language string `json:"language,omitempty"`
	// MissingFrom lists the outputs that cannot carry the codec.
	MissingFrom []string `json:"missing_from,omitempty"`
	// StopsBrowsers means that browsers are not given the track, though its codec is one that they know.
	StopsBrowsers bool `json:"stops_browsers,omitempty"`
}

// SourceStatus is a source at one moment.
type SourceStatus struct {
	Client      uint64    `json:"client_id,omitempty"`
	Role        Role      `json:"role"`
	OnAir       bool      `json:"on_air"`
	Sending     bool      `json:"sending"`
	Protocol    string    `json:"protocol"`
	Address     string    `json:"address"`
	Agent       string    `json:"agent"`
	Encoder     string    `json:"encoder"`
	ConnectedAt time.Time `json:"connected_at"`
	Rates
	LeftOut  []string  `json:"left_out,omitempty"`
	Link     *Link     `json:"link,omitempty"`
	Programs []Program `json:"programs,omitempty"`
	// NoFrames says why the bytes that the source sends give no frames, if that is so.
	NoFrames string `json:"no_frames,omitempty"`
}

// OnAir returns the source on air, or the zero value.
func (s Status) OnAir() SourceStatus {
	for _, source := range s.Sources {
		if source.OnAir {
			return source
		}
	}
	return SourceStatus{}
}

// Status returns the stream's present state.
func (s *Stream) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, usage := &s.counts, s.Usage()
	status := Status{
		Path: s.Path, State: s.state(), StartedAt: s.startedAt, Tracks: []Track{}, Sources: []SourceStatus{},
		Pinned: s.pinned, SourceChanges: c.sourceChanges, Repairs: append([]RepairCount{}, c.repairs...),
		ReceivedBytes: c.receivedBytes, SentBytes: usage.SentBytes, Readers: usage.Readers, Pollers: usage.Pollers,
		History: slices.Clone(c.history),
	}
	status.Captions = status.State == Live && s.onAir.meter.captions
	for _, state := range s.timeline.tracks {
		status.Tracks = append(status.Tracks, s.describeTrack(state.track))
	}
	for _, source := range slices.Concat(s.withRole(Primary), s.withRole(Backup)) {
		info := source.info
		status.Sources = append(status.Sources, SourceStatus{
			Client: info.Client, Role: info.Role, OnAir: source == s.onAir, Sending: source.sending(),
			Protocol: info.Protocol, Address: info.Address, Agent: info.Agent, Encoder: source.encoder,
			ConnectedAt: info.Since, Rates: source.meter.rates(rateSpan), LeftOut: source.leftOut, Link: source.link,
			Programs: source.programs, NoFrames: source.obstacle(),
		})
	}
	return status
}

func (s *Stream) describeTrack(t *remux.Track) Track {
	d := Track{
		Kind: t.Kind, ID: t.ID, Codec: t.Codec, CodecString: t.CodecString,
		Width: t.Width, Height: t.Height, SampleRate: t.SampleRate, Channels: t.Channels,
		Language: t.Language, StopsBrowsers: t.StopsBrowsers(),
	}
	if t.Kind == remux.Video {
		d.Range = t.Color.Range()
		d.DisplayWidth = t.DisplayWidth()
		d.FullRange = t.FullRange
		d.PixelAspect = fmt.Sprintf("%d:%d", max(t.PixelAspect.Width, 1), max(t.PixelAspect.Height, 1))
		d.ColorPrimaries, d.ColorTransfer, d.ColorMatrix = t.Color.Primaries, t.Color.Transfer, t.Color.Matrix
	}
	for _, carrier := range s.hub.Carriers {
		if !carrier.Carries(t) {
			d.MissingFrom = append(d.MissingFrom, carrier.Name)
		}
	}
	return d
}

func describe(tracks []*remux.Track) string {
	var words []string
	for _, t := range tracks {
		switch {
		case t.Width > 0:
			words = append(words, fmt.Sprintf("%s %dx%d", t.Codec, t.Width, t.Height))
		case t.SampleRate > 0:
			words = append(words, fmt.Sprintf("%s %d Hz %d ch", t.Codec, t.SampleRate, t.Channels))
		default:
			words = append(words, string(t.Codec))
		}
	}
	return strings.Join(words, ", ")
}

// Limit says which outputs go without the track and what to do, or is empty.
func (t Track) Limit() string {
	if len(t.MissingFrom) == 0 {
		return ""
	}
	better := "AAC"
	if t.Kind == remux.Video {
		better = "H.264"
	}
	return fmt.Sprintf("The %s is %s, which %s viewers cannot be given, so they go without it. Set the encoder to %s.",
		t.Kind, t.Codec, strings.ReplaceAll(strings.ToUpper(strings.Join(t.MissingFrom, ",")), ",", " and "), better)
}

func (s *Stream) reportLimits(log *slog.Logger, tracks []*remux.Track) {
	c := &s.counts
	for _, t := range tracks {
		if limit := s.describeTrack(t).Limit(); limit != "" && !c.reported[t.Codec] {
			if c.reported == nil {
				c.reported = map[remux.Codec]bool{}
			}
			c.reported[t.Codec] = true
			log.Warn(limit)
		}
	}
}
