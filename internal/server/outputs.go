package server

import (
	"spillway/hls"
	"spillway/internal/media/fanout"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
	"spillway/remux"
	"spillway/wsflv"
)

// carriers are the outputs that a stream's status names where they lack one of its tracks.
var carriers = []stream.Carrier{
	{Name: "hls", Carries: hls.Carries},
	{Name: "flv", Carries: func(t *remux.Track) bool { return wsflv.Carries(t.Codec) }},
}

// outputs makes those of a new stream.
func (s *Server) outputs(st *stream.Stream) []stream.Output {
	outputs := []stream.Output{
		livehls.New(st, s.hlsOptions(st.Path)),
		fanout.NewBroadcast(st.Frames(), s.pool),
		s.ladders.Output(st),
	}
	if s.recordings != nil {
		outputs = append(outputs, s.recordings.Output(st.Path, st.Frames()))
	}
	return outputs
}

func (s *Server) hlsOptions(path string) hls.Options {
	r := s.settings.Load().For(path)
	window, onDemand := r.Window()
	return hls.Options{
		Segment: r.HLSSegment, TargetDuration: r.HLSTargetDuration, Window: window, OnDemand: onDemand,
		KeySegments: r.HLSKeySegments, Part: r.HLSPart,
	}
}

func (s *Server) streamSettings(path string) stream.Settings {
	r := s.settings.Load().For(path)
	return stream.Settings{Grace: r.Grace, PublisherTimeout: r.PublisherTimeout}
}
