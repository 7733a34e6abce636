package stream

import (
	"cmp"
	"math"
	"slices"

	"spillway/rtmp/amf"
)

// describe takes a source's metadata, and reports whether the source may stay.
func (source *Source) describe(metadata amf.Object, route Route) bool {
	s := source.stream
	if !s.startedAt.IsZero() && route.Passes(s.hub.Node, s.Path) {
		source.log.Warn("publisher refused", "cause", ErrLoop)
		s.expel(source, ErrLoop)
		return false
	}
	source.metadata = metadata
	source.info.Route = cmp.Or(route, source.info.Route)
	source.verified = false
	if s.onAir == source {
		s.shareMetadata()
	}
	return true
}

// shareMetadata passes on that of the source on air.
func (s *Stream) shareMetadata() {
	s.last.Route = s.onAir.info.Route
	s.Frames().Describe(s.onAir.metadata)
}

// verifyMetadata corrects the rates that the encoder has claimed, once they have been measured without a pause.
func (s *Stream) verifyMetadata() {
	source := s.onAir
	if source == nil || source.verified || len(source.metadata) == 0 {
		return
	}
	measured := source.meter.rates(rateSpan)
	if source.verified = measured.Speed > 0; !source.verified {
		return
	}
	isOff := func(claimed, actual, factor float64) bool {
		return actual > 0 && (claimed > actual*factor || claimed < actual/factor)
	}
	kilobits := float64(measured.Bitrate) / measured.Speed / 1000
	videoKilobits := math.Round(kilobits - min(source.metadata.Number("audiodatarate"), kilobits/2))
	corrected := slices.Clone(source.metadata)
	for i, p := range corrected {
		switch claimed, _ := amf.AsNumber(p.Value); p.Name {
		case "framerate", "videoframerate", "fps":
			if isOff(claimed, measured.FrameRate, 1.1) {
				corrected[i].Value = math.Round(measured.FrameRate)
			}
		case "videodatarate": // a variable bitrate may stay far below what it is allowed, but not above
			if len(source.meter.tracks) <= 2 && videoKilobits > claimed && isOff(claimed, videoKilobits, 2) {
				corrected[i].Value = videoKilobits
			}
		}
	}
	source.metadata = corrected
	s.shareMetadata()
}
