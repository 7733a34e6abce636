package tssource

import "slices"

// mark is where a PES packet with times starts. They are those of the first frame to start in it.
type mark struct {
	times
	at int
	// beforeSlice is set for a packet that opens between a frame's first unit and its first slice. If no other frame
	// starts in it, the times are that one's, since some encoders send parameter sets in a packet of their own.
	beforeSlice bool
}

// marks are those whose frames have not started yet.
type marks []mark

func (m *marks) add(t times, at int) {
	const maxMarks = 16
	if len(*m) == maxMarks {
		*m = slices.Delete(*m, 1, 2)
	}
	*m = append(*m, mark{times: t, at: at})
}

// take returns the mark of a frame, and any earlier one with other times, in whose packet no frame has started.
// It is given the positions of the frame's first unit and first slice.
func (m *marks) take(data []byte, start, slice int) (own, unused mark) {
	n := 0
	for n < len(*m) && (*m)[n].at <= start {
		own = (*m)[n]
		n++
	}
	if first := (*m)[:n]; n > 1 && first[0].dts != own.dts && first[0].at < first[1].at {
		unused = first[0]
	}
	for own.given && n < len(*m) && (*m)[n].dts == own.dts {
		n++
	}
	*m = slices.Delete(*m, 0, n)
	for i, later := range *m {
		(*m)[i].beforeSlice = later.at <= slice && opensUnit(data[later.at:])
	}
	return own, unused
}

func (m marks) shift(gone int) {
	for i := range m {
		m[i].at = max(m[i].at-gone, 0)
	}
}
