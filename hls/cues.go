package hls

import (
	"fmt"
	"strings"

	"spillway/internal/media/segments"
	"spillway/remux"
)

// dateRanges writes the tags that begin and end breaks at a segment. The first
// segment of a playlist repeats the start of a break that is under way.
func dateRanges(b *strings.Builder, s *segments.Segment, first bool) {
	start := func(ad *segments.AdBreak) {
		fmt.Fprintf(b, `#EXT-X-DATERANGE:ID="ad-%d",START-DATE="%s"`, ad.Sequence, ad.Date.Format(dateLayout))
	}
	finish := func(attribute string, ad *remux.Ad) {
		if ad != nil && len(ad.SCTE35) > 0 {
			fmt.Fprintf(b, ",%s=0x%X", attribute, ad.SCTE35)
		}
		b.WriteByte('\n')
	}
	if ad := s.AdEnded; ad != nil {
		start(ad)
		fmt.Fprintf(b, ",DURATION=%.3f", s.Date.Sub(ad.Date).Seconds())
		finish("SCTE35-IN", ad.In)
	}
	if ad := s.Ad; ad != nil && (first || ad.Sequence == s.Sequence) {
		start(ad)
		if ad.Out.Duration > 0 {
			fmt.Fprintf(b, ",PLANNED-DURATION=%.3f", ad.Out.Duration.Seconds())
		}
		finish("SCTE35-OUT", ad.Out)
	}
}

// cueTags writes the older tags that most ad stitchers read.
func cueTags(b *strings.Builder, s *segments.Segment) {
	if s.AdEnded != nil {
		b.WriteString("#EXT-X-CUE-IN\n")
	}
	switch ad := s.Ad; {
	case ad == nil:
	case ad.Sequence != s.Sequence:
		fmt.Fprintf(b, "#EXT-X-CUE-OUT-CONT:ElapsedTime=%.3f,Duration=%.3f\n", s.Date.Sub(ad.Date).Seconds(),
			ad.Out.Duration.Seconds())
	case ad.Out.Duration > 0:
		fmt.Fprintf(b, "#EXT-X-CUE-OUT:%.3f\n", ad.Out.Duration.Seconds())
	default:
		b.WriteString("#EXT-X-CUE-OUT\n")
	}
}
