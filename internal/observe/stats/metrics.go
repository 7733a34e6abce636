package stats

import (
	"github.com/prometheus/client_golang/prometheus"

	"spillway/internal/access/budget"
	"spillway/internal/access/clients"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/observe/health"
)

// maxLabelledStreams bounds the series, since publishers choose the paths.
const maxLabelledStreams = 200

func metric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("spillway_"+name, help, labels, nil)
}

var (
	buildInfo  = metric("build_info", "The running version.", "version")
	streams    = metric("streams", "Streams by state.", "state")
	viewers    = metric("viewers", "Viewers by protocol. Those of HLS are estimated.", "protocol")
	publishers = metric("publishers", "Connected publishers.")
	pushes     = metric("pushes", "Pushes by state.", "state")
	refusals   = metric("refusals_total", "Publishers and viewers that were refused.")
	panics     = metric("panics_total", "Panics that were contained, by what each has ended.", "scope")

	serverHealth        = metric("health", "Of the server as a whole: 0 is good, 1 a warning and 2 bad.")
	serverFindings      = metric("health_findings", "What is wrong with the server as a whole.", "code")
	certificateExpiry   = metric("certificate_expiry_timestamp_seconds", "When the first certificate expires, or 0.")
	certificateFailures = metric("certificate_failures_total", "Requests for a certificate that failed.")
	memoryUsed          = metric("memory_used_bytes", "What counts against max-memory.")
	memoryLimit         = metric("memory_limit_bytes", "The max-memory in force, or 0.")
	memoryPressure      = metric("memory_pressure", "0 is ample, 1 is low (short windows) and 2 is full (refusals).")
	memoryEvictions     = metric("memory_evictions_total", "Streams that were dropped for lack of memory.")

	streamViewers   = metric("stream_viewers", "A stream's viewers.", "stream")
	streamBitrate   = metric("stream_bitrate_bytes_per_second", "What the source on air sends.", "stream")
	streamFrameRate = metric("stream_frames_per_second", "The frame rate of the source on air.", "stream")
	streamKeyframes = metric("stream_keyframe_interval_seconds", "The longest of the last keyframe intervals.",
		"stream")
	streamHealth   = metric("stream_health", "0 is good, 1 a warning and 2 bad.", "stream")
	streamLive     = metric("stream_live", "Whether a stream is live.", "stream")
	streamReceived = metric("stream_received_bytes_total", "Media received from sources.", "stream")
	streamSent     = metric("stream_sent_bytes_total", "Media sent to viewers.", "stream")
	streamChanges  = metric("stream_source_changes_total", "Changes of the source on air.", "stream")
	streamRepairs  = metric("stream_repairs_total", "Faults repaired, by kind.", "stream", "kind")

	linkRoundTrip = metric("srt_round_trip_seconds", "The round trip to an SRT source.", "stream", "role")
	linkLatency   = metric("srt_latency_seconds", "The latency agreed with an SRT source.", "stream", "role")
	linkPackets   = metric("srt_packets_total", "Packets that were received, lost, retransmitted and dropped.",
		"stream", "role", "kind")
)

// Collector reads the figures at each scrape, so the media's path counts nothing for it.
type Collector struct {
	Sources
	Version  string
	Refusals func() int64
}

// Describe lists the metrics.
func (Collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		buildInfo, streams, viewers, publishers, pushes, refusals, streamViewers, streamBitrate, streamFrameRate,
		streamKeyframes, streamHealth, streamReceived, streamSent, streamChanges, streamRepairs,
		serverHealth, certificateExpiry, certificateFailures, memoryUsed, memoryLimit, memoryPressure, memoryEvictions,
		linkRoundTrip, linkLatency, linkPackets,
		pushUp, pushLag, pushSent, pushDropped, streamLive, panics, serverFindings,
	} {
		out <- d
	}
}

type sender[T any] func(d *prometheus.Desc, value T, labels ...string)

func severity(r health.Report) float64 { return float64(max(r.Level.Rank()-1, 0)) }

// Collect sends their values.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, value, labels...)
	}
	counter := func(d *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(value), labels...)
	}
	byState := map[stream.State]float64{stream.Starting: 0, stream.Live: 0, stream.Waiting: 0}
	byProtocol := map[string]int{"hls": 0, "flv": 0, "mp4": 0, "websocket": 0, "rtmp": 0}
	for i, s := range c.Streams() {
		byState[s.State]++
		byProtocol["hls"] += s.Viewers.HLS
		byProtocol["flv"] += s.Viewers.FLV
		byProtocol["mp4"] += s.Viewers.MP4
		byProtocol["websocket"] += s.Viewers.WebSocket
		byProtocol["rtmp"] += s.Viewers.RTMP
		if i >= maxLabelledStreams {
			continue
		}
		source := s.OnAir()
		gauge(streamLive, map[stream.State]float64{stream.Live: 1}[s.State], s.Path)
		gauge(streamViewers, float64(s.Viewers.Total), s.Path)
		gauge(streamBitrate, float64(source.Bitrate)/8, s.Path)
		gauge(streamFrameRate, source.FrameRate, s.Path)
		gauge(streamKeyframes, source.KeyframeInterval, s.Path)
		gauge(streamHealth, severity(s.Health), s.Path)
		counter(streamReceived, s.ReceivedBytes, s.Path)
		counter(streamSent, s.SentBytes, s.Path)
		counter(streamChanges, int64(s.SourceChanges), s.Path)
		for _, r := range s.Repairs {
			counter(streamRepairs, r.Count, s.Path, string(r.Kind))
		}
		collectLinks(s.Status, gauge, counter)
	}
	for state, n := range byState {
		gauge(streams, n, string(state))
	}
	for protocol, n := range byProtocol {
		gauge(viewers, float64(n), protocol)
	}
	c.collectPushes(gauge, counter)
	publishing := 0.0
	c.Clients.Each(func(client *clients.Client) {
		if client.Kind == clients.Publisher {
			publishing++
		}
	})
	gauge(publishers, publishing)
	gauge(buildInfo, 1, c.Version)
	counter(refusals, c.Refusals())
	c.collectServer(gauge, counter)
}

func collectLinks(s stream.Status, gauge sender[float64], counter sender[int64]) {
	for _, source := range s.Sources {
		if l, role := source.Link, string(source.Role); l != nil {
			gauge(linkRoundTrip, l.RoundTrip, s.Path, role)
			gauge(linkLatency, l.Latency, s.Path, role)
			counter(linkPackets, l.Received, s.Path, role, "received")
			counter(linkPackets, l.Lost, s.Path, role, "lost")
			counter(linkPackets, l.Retransmitted, s.Path, role, "retransmitted")
			counter(linkPackets, l.Dropped, s.Path, role, "dropped")
		}
	}
}

func (c Collector) collectServer(gauge sender[float64], counter sender[int64]) {
	var expiry, failures int64
	if leaf := c.Certificate.Leaf(); leaf != nil {
		expiry = leaf.NotAfter.Unix()
	}
	if c.ACME != nil {
		failures = c.ACME.Status().Failures
	}
	report, findings := c.Health(), map[string]float64{}
	gauge(serverHealth, severity(report))
	for _, f := range report.Findings {
		findings[f.Code]++
	}
	for code, count := range findings {
		gauge(serverFindings, count, code)
	}
	gauge(certificateExpiry, float64(expiry))
	counter(certificateFailures, failures)
	for scope, n := range contain.Counts() {
		counter(panics, n, scope)
	}
	memory := c.Memory.Status()
	gauge(memoryUsed, float64(memory.Used))
	gauge(memoryLimit, float64(memory.Limit))
	gauge(memoryPressure, map[budget.State]float64{budget.Low: 1, budget.Full: 2}[memory.State])
	counter(memoryEvictions, memory.Evictions)
}
