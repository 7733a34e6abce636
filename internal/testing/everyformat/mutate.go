package everyformat

import (
	"bytes"
	"slices"
)

// editSize is how many bytes of a script make one edit: its kind, three for the unit, and two for the place in it.
const editSize = 6

// Mutate returns a damaged copy of a clip, which is a list of units such as packets. Any bytes are a script of
// edits, so a fuzzer can vary that and still have most of the clip valid.
func Mutate(clip [][]byte, script []byte) [][]byte {
	const maxEdits, headers = 64, 32
	units := slices.Clone(clip)
	for edit := range slices.Chunk(script[:min(len(script), maxEdits*editSize)], editSize) {
		if len(edit) < editSize || len(units) == 0 {
			break
		}
		i := (int(edit[1])<<16 | int(edit[2])<<8 | int(edit[3])) % len(units)
		place, value := int(edit[4]), edit[5]
		run := min(1+int(value)%24, len(units)-i)
		switch kind := edit[0] % 10; kind {
		case 0, 1, 2, 3, 4, 5:
			if kind%2 == 0 {
				place %= headers
			}
			units[i] = damage(units[i], kind/2, place, value)
		case 6:
			units = slices.Delete(units, i, i+run)
		case 7:
			units = slices.Insert(units, i, slices.Clone(units[i:i+run])...)
		case 8:
			other := (i + 1 + place) % len(units)
			units[i], units[other] = units[other], units[i]
		case 9:
			units[i] = units[i][min(place, len(units[i])):]
		}
	}
	return units
}

// damage flips a bit, sets a byte, or cuts the unit short.
func damage(unit []byte, how byte, place int, value byte) []byte {
	if len(unit) == 0 {
		return unit
	}
	unit = bytes.Clone(unit)
	switch place %= len(unit); how {
	case 0:
		unit[place] ^= 1 << (value % 8)
	case 1:
		unit[place] = value
	default:
		unit = unit[:place]
	}
	return unit
}
