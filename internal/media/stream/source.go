package stream

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"strings"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/gop"
	"spillway/remux"
	"spillway/rtmp/amf"
)

// SourceInfo says who a source is.
type SourceInfo struct {
	Kind Kind
	// Client is a publisher's id, as hooks and the API know it, or 0.
	Client   uint64
	Role     Role
	Protocol string
	Address  string
	Agent    string
	// Query is a publisher's, for hooks. It may hold secrets.
	Query string
	// Type is that of an RTMP publish: live, record or append.
	Type string
	// Since is set by the hub, and tells one connection from the next.
	Since time.Time
	// Via lists the nodes that the media has passed, nearest last.
	Via []string
	// Route is that which a restreaming server has told, as it connected or in its metadata.
	Route Route
	// Names lists the other paths whose media this is. See [Stream.Names].
	Names []string
	// Disconnect, if set, is told when the stream gets rid of the source. It
	// is called with the stream's lock held, and must not wait.
	Disconnect func(cause error)
}

// Message is what a source has received at once, whatever its protocol.
type Message struct {
	// Packets are frames and codec configurations. Their data is kept, and the slice is not.
	Packets []remux.Packet
	// Size is that of the message as it was received.
	Size int
	// Fault is what was wrong with it, if anything.
	Fault remux.Repair
	// Encoder is the encoder's name, if the message gives one.
	Encoder string
	// Metadata is what the encoder says of the stream beyond its tracks, and replaces what it said before.
	Metadata amf.Object
	// Route is that which the metadata tells.
	Route Route
	// LeftOut, unless it is nil, names all the source's tracks that cannot be carried, such as "MPEG-2 video".
	LeftOut []string
	// Link, if set, is the newest state of the source's connection.
	Link *Link
	// Programs, unless it is nil, lists all those of a source of MPEG-TS.
	Programs []Program
	// Obstacle, if set, says in sentences why the source's bytes give no frames. It holds until one comes.
	Obstacle string
}

// Link is what a protocol that repairs losses knows of its connection. The counts are of packets.
type Link struct {
	RoundTrip float64 `json:"round_trip_seconds"`
	// Latency is how long packets are held, so that lost ones can come again.
	Latency  float64 `json:"latency_seconds"`
	Received int64   `json:"received_packets"`
	// Lost were missing at first, and Dropped are those of them that never came in time.
	Lost          int64 `json:"lost_packets"`
	Retransmitted int64 `json:"retransmitted_packets"`
	Dropped       int64 `json:"dropped_packets"`
}

// Intake takes what a publisher sends. A [Source] is one.
type Intake interface {
	Write(Message)
	Close(cause error)
}

// Source feeds a stream, with packets or with repaired frames. Once it has been closed or
// replaced, it does nothing.
type Source struct {
	stream *Stream
	info   SourceInfo
	log    *slog.Logger

	encoder    string
	leftOut    []string
	link       *Link
	programs   []Program
	progress   progress
	metadata   amf.Object
	verified   bool // the metadata's rates have been compared with the media
	normaliser remux.Normaliser
	cache      gop.Cache // while off air
	keyAt      time.Time // when the cache's keyframe came
	meter      meter

	placed         bool // it holds its role's place
	gone, hasMedia bool
	lastMedia      time.Time
	steadySince    time.Time
}

func newSource(s *Stream, info SourceInfo) *Source {
	info.Since = time.Now()
	source := &Source{
		stream: s, info: info, log: s.Log.With("role", info.Role, "address", info.Address),
		lastMedia: info.Since,
	}
	if info.Client != 0 {
		source.log = source.log.With("client", info.Client)
	}
	source.normaliser = remux.Normaliser{Sink: (*repairedFrames)(source), OnRepair: source.repaired}
	return source
}

// Stream returns the stream that the source feeds.
func (source *Source) Stream() *Stream { return source.stream }

func (source *Source) locked(do func()) {
	source.stream.mu.Lock()
	defer source.stream.mu.Unlock()
	if !source.gone && !source.stream.Ended() {
		source.contain(do)
	}
}

// contain runs a step with the stream's lock held. A panic in it ends only this source.
func (source *Source) contain(step func()) {
	s := source.stream
	if err := contain.Source.Of(s.Path).Run(step); err != nil {
		source.normaliser = remux.Normaliser{} // what it holds would panic again
		s.contain(func() { s.expel(source, err) })
	}
}

// Write repairs a message's packets, and passes them on.
func (source *Source) Write(m Message) {
	if onIntake := source.stream.hub.OnIntake; onIntake != nil {
		onIntake(m.Size)
	}
	source.locked(func() {
		source.stream.counts.receivedBytes += int64(m.Size)
		if (m.Metadata != nil || m.Route != "") && !source.describe(m.Metadata, m.Route) {
			return
		}
		source.encoder = cmp.Or(m.Encoder, source.encoder)
		source.link = cmp.Or(m.Link, source.link)
		if m.LeftOut != nil && !slices.Equal(m.LeftOut, source.leftOut) {
			if source.leftOut = m.LeftOut; len(m.LeftOut) > 0 {
				source.log.Warn("tracks that cannot be carried are left out", "tracks", strings.Join(m.LeftOut, ", "))
			}
		}
		if m.Programs != nil {
			source.programs = m.Programs
		}
		if m.Fault != "" {
			source.repaired(m.Fault)
		}
		for _, p := range m.Packets {
			if p.Type == remux.PacketFrames && p.Kind != remux.Data && len(p.Data) > 0 {
				source.alive()
			}
			source.normaliser.Write(p)
		}
		source.progress.message(&m)
	})
}

// Begin is for a source whose frames are normalised already.
func (source *Source) Begin(tracks []*remux.Track) {
	source.locked(func() { (*repairedFrames)(source).Begin(tracks) })
}

// WriteFrame follows Begin, and owns the frame.
func (source *Source) WriteFrame(f *remux.Frame) {
	source.locked(func() {
		source.alive()
		(*repairedFrames)(source).WriteFrame(f)
	})
}

// Close takes the source away. The cause is nil for a clean end.
func (source *Source) Close(cause error) {
	source.locked(func() { source.stream.detach(source, cause) })
}

func (source *Source) timeout() time.Duration {
	if source.meter.videoAlone() {
		return cmp.Or(source.stream.settings.PublisherTimeout, idleVideoTimeout)
	}
	return cmp.Or(source.stream.settings.PublisherTimeout, idleMediaTimeout)
}

// Pausing reports whether the source's silence may be only a pause of video that has no
// audio beside it, and whether the stream is filling that with repeats.
func (source *Source) Pausing() (pausing, repeating bool) {
	source.locked(func() { pausing, repeating = source.meter.videoAlone(), source.meter.repeating })
	return pausing, repeating
}

func (source *Source) alive() {
	now := time.Now()
	if !source.hasMedia || now.Sub(source.lastMedia) >= silentAfter {
		source.steadySince = now
	}
	source.hasMedia = true
	source.lastMedia = now
	if source.stream.onAir == source {
		source.stream.lastMedia = now
	}
}

func (source *Source) repaired(kind remux.Repair) {
	source.progress.repaired(kind)
	if first := source.stream.counts.repaired(kind); first {
		level := slog.LevelWarn
		if kind.Harmless() {
			level = slog.LevelInfo
		}
		source.log.Log(context.Background(), level, kind.Advice(), "repair", kind)
	}
}

// repairedFrames takes a source's frames from its normaliser, with the stream's lock held: to
// the timeline if the source is on air, and otherwise to its cache.
type repairedFrames Source

func (source *repairedFrames) Begin(tracks []*remux.Track) {
	source.cache.Begin(tracks)
	source.meter.begin(tracks)
	source.stream.reportLimits(source.log, tracks)
	if s := source.stream; s.onAir == (*Source)(source) {
		source.log.Info("tracks changed", "tracks", describe(tracks))
		s.timeline.begin(tracks)
	}
}

func (source *repairedFrames) WriteFrame(f *remux.Frame) {
	s := source.stream
	source.meter.add(f)
	if !f.Filler && f.Track.Kind != remux.Data {
		source.progress.frame(source.lastMedia)
	}
	if s.onAir == (*Source)(source) {
		s.timeline.write(f)
		return
	}
	source.cache.WriteFrame(f)
	if source.cache.Key() == f {
		source.keyAt = source.lastMedia
		s.place((*Source)(source))
		s.reconsider()
	}
}
