package players_test

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// An observation is what a player has decoded. Times are in milliseconds since 1970.
type observation struct {
	Pictures []picture
	Sounds   []sound
	// Errors are those of decoders, and those that a player calls fatal.
	Errors []string
	// Unsupported is set by a browser that says that it cannot play the format at all.
	Unsupported bool
	// Paced says that pictures and sounds were noted as a viewer would get them, and not as fast as they decode.
	Paced bool
	// inBursts says that the player decodes each segment as it comes, where a viewer's would keep one in hand.
	inBursts bool
	// deaf says that the player has no decoder for the audio, and so is judged by its pictures.
	deaf bool
	// hung is why a browser did not answer.
	hung error
	// Log helps to find the cause of a fault.
	Log string
}

type picture struct {
	At int64
	// Number is negative if it cannot be read.
	Number, Height int
}

// scaled is the height of a picture from a player that may have resized it.
const scaled = -1

func (p picture) second() int { return p.Number / frameRate }

// A sound is about a tenth of a second of one tone.
type sound struct {
	At    int64
	Pitch float64
}

func (s sound) second() int { return int(math.Round((s.Pitch - firstPitch) / pitchStep)) }

// isOver reports whether playing on would change nothing.
func (o observation) isOver(s scenario) bool {
	return o.Unsupported || o.hung != nil || len(o.Pictures) > 0 && o.Pictures[len(o.Pictures)-1].second() > s.goal()
}

// A fault is what a viewer would complain of.
type fault string

const (
	unsupported fault = "unsupported"
	hangs       fault = "hangs"
	noStart     fault = "no start"
	stops       fault = "stops"
	garbles     fault = "garbles"
	mute        fault = "mute"
	freezes     fault = "freezes"
	skips       fault = "skips"
	outOfSync   fault = "out of sync"
)

// A verdict holds the worst fault, or none.
type verdict struct {
	fault       fault
	detail, log string
}

const (
	segment = 2 * time.Second
	// maxFreeze is how much longer than the encoder a picture may stand still.
	maxFreeze = 2 * segment
	// maxSkipped is how many seconds of video or audio may be left out, as players do to catch up.
	maxSkipped = 3
	// maxOffset is how far audio and video may be apart, in seconds.
	maxOffset = 0.5
)

// judge gives the verdict on a broadcast that began at zero.
func judge(s scenario, o observation, zero time.Time) verdict {
	shown, wrong := sortOut(s, o.Pictures, zero)
	fail := func(f fault, format string, args ...any) verdict {
		detail := fmt.Sprintf(format, args...)
		if len(wrong) > 0 {
			detail += fmt.Sprintf("; %d wrong pictures, from %+v", len(wrong), wrong[0])
		}
		if len(o.Errors) > 0 {
			detail += fmt.Sprintf("; %d errors, from %q", len(o.Errors), o.Errors[0])
		}
		return verdict{f, detail, o.Log[max(0, len(o.Log)-1000):]}
	}
	switch {
	case o.Unsupported:
		return fail(unsupported, "the browser does not offer it")
	case o.hung != nil:
		return fail(hangs, "%v", o.hung)
	case len(shown) == 0:
		return fail(noStart, "no picture")
	case shown[0].second() >= eventAt:
		return fail(noStart, "the first picture is of second %d", shown[0].second())
	case shown[len(shown)-1].second() < s.goal():
		last := shown[len(shown)-1]
		return fail(stops, "the last picture is of second %d, shown at %.0f s", last.second(),
			time.UnixMilli(last.At).Sub(zero).Seconds())
	case len(wrong) > 0 || len(o.Errors) > 0:
		return fail(garbles, "it played on")
	}
	watched := span{shown[0].second() + 1, s.goal()}
	unseen, unheard := missing(watched, s.noVideo, shown), missing(watched, s.noAudio, o.Sounds)
	if o.deaf {
		unheard = nil
	} else if len(missing(span{s.goal() - maxSkipped, s.goal()}, span{}, o.Sounds)) == maxSkipped {
		return fail(mute, "the seconds %v were not heard", unheard)
	}
	limit := maxFreeze
	if o.inBursts {
		limit += segment
	}
	if length, second := longestFreeze(s, shown); length > limit {
		return fail(freezes, "for %v too long in second %d", length, second)
	}
	if len(unseen) > maxSkipped || len(unheard) > maxSkipped {
		return fail(skips, "the seconds %v were not seen, and %v not heard", unseen, unheard)
	}
	if offset := audioLead(s, shown, o.Sounds); o.Paced && math.Abs(offset) > maxOffset {
		return fail(outOfSync, "audio leads by %.1f s", offset)
	}
	return verdict{}
}

// sortOut returns the pictures that moved the video on, and those that had not been sent.
func sortOut(s scenario, pictures []picture, zero time.Time) (shown, wrong []picture) {
	for _, p := range pictures {
		live := int(time.UnixMilli(p.At).Sub(zero).Seconds())
		// A video element may report its new size a moment before or after it shows it.
		rightSize := p.Height == scaled || p.Height == s.height(p.second()-3) || p.Height == s.height(p.second()+3)
		switch {
		case p.Number < 0 || p.second() > live+1 || s.noVideo.holds(p.second()) || !rightSize:
			wrong = append(wrong, p)
		case len(shown) == 0 || p.Number > shown[len(shown)-1].Number:
			shown = append(shown, p)
		}
	}
	return shown, wrong
}

// missing returns the seconds that were sent and have fewer than two samples.
func missing[T interface{ second() int }](watched, unsent span, samples []T) (seconds []int) {
	counts := map[int]int{}
	for _, sample := range samples {
		counts[sample.second()]++
	}
	for second := watched.from; second < watched.until; second++ {
		if counts[second] < 2 && !unsent.holds(second) {
			seconds = append(seconds, second)
		}
	}
	return seconds
}

// longestFreeze leaves out the encoder's own pause, and the poster frame that a player shows while it starts.
func longestFreeze(s scenario, shown []picture) (longest time.Duration, second int) {
	for i := 2; i < len(shown); i++ {
		length := time.Duration(shown[i].At-shown[i-1].At) * time.Millisecond
		if shown[i-1].second() < s.noVideo.until && shown[i].second() >= s.noVideo.until {
			length -= time.Duration(s.noVideo.length()) * time.Second
		}
		if length > longest {
			longest, second = length, shown[i-1].second()
		}
	}
	return longest, second
}

// audioLead is the median, over the last seconds, of how far the sound is ahead of the picture.
func audioLead(s scenario, shown []picture, sounds []sound) float64 {
	var leads []float64
	for _, heard := range sounds {
		i := slices.IndexFunc(shown, func(p picture) bool { return p.At >= heard.At })
		if i >= 0 && (span{s.goal() - recovery/2, s.goal()}).holds(heard.second()) {
			leads = append(leads, float64(heard.second())+0.5-float64(shown[i].Number)/frameRate)
		}
	}
	if slices.Sort(leads); len(leads) == 0 {
		return 0
	}
	return leads[len(leads)/2]
}
