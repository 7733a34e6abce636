package codec

import (
	"bytes"
	mathbits "math/bits"

	"spillway/internal/contain"

	"github.com/bluenviron/mediacommon/v2/pkg/bits"
)

// bitReader gives zeros past the end and remembers that, so that a parser
// checks once.
type bitReader struct {
	data  []byte
	pos   int
	short bool
}

func (r *bitReader) read(n int) int {
	v, err := bits.ReadBits(r.data, &r.pos, n)
	r.short = r.short || err != nil
	return int(v)
}

func (r *bitReader) flag() bool { return r.read(1) == 1 }

func (r *bitReader) golomb() int {
	v, err := bits.ReadGolombUnsigned(r.data, &r.pos)
	r.short = r.short || err != nil
	return int(v)
}

func (r *bitReader) skipGolombs(count int) {
	for range count {
		r.golomb()
	}
}

func (r *bitReader) signedGolomb() int {
	v := r.golomb()
	if v%2 == 1 {
		return (v + 1) / 2
	}
	return -v / 2
}

func (r *bitReader) left() int { return 8*len(r.data) - r.pos }

// bitWriter pads its last byte with zeros.
type bitWriter struct {
	data []byte
	pos  int
}

// write takes the lowest n bits of a value. Any number of them may be zeros.
func (w *bitWriter) write(n, value int) {
	for n--; n >= 0; n-- {
		if w.pos%8 == 0 {
			w.data = append(w.data, 0)
		}
		w.data[w.pos/8] |= byte(value>>n&1) << (7 - w.pos%8)
		w.pos++
	}
}

// copy takes the bits between two places.
func (w *bitWriter) copy(data []byte, from, to int) {
	for ; from < to; from++ {
		w.write(1, int(data[from/8]>>(7-from%8)))
	}
}

func (w *bitWriter) zeros(n int) { w.write(n, 0) }

func (w *bitWriter) golomb(value int) { w.write(2*mathbits.Len(uint(value+1))-1, value+1) }

func (w *bitWriter) signedGolomb(value int) { w.golomb(max(2*value-1, -2*value)) }

// crc is the check of AC-3 and FLAC: highest bit first, from zero.
func crc(data []byte, width, polynomial int) (sum int) {
	for _, b := range data {
		sum ^= int(b) << (width - 8)
		for range 8 {
			sum = (sum<<1 ^ polynomial*(sum>>(width-1))) & (1<<width - 1)
		}
	}
	return sum
}

func crc16(data []byte) int { return crc(data, 16, 0x8005) }

// own copies a small part of a large message, which it would otherwise keep in memory.
func own(part, message []byte) []byte {
	if len(part) < len(message)/2 {
		return bytes.Clone(part)
	}
	return part[:len(part):len(part)]
}

func bit(on bool) byte {
	if on {
		return 1
	}
	return 0
}

// unmarshal tolerates a library that panics on damaged input.
func unmarshal(into interface{ Unmarshal([]byte) error }, data []byte) bool {
	return contain.Parse("a codec's header", func() error { return into.Unmarshal(data) }) == nil
}
