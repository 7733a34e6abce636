package amf

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"
)

// Decode reads AMF0 values until data ends. With an error it also returns the
// values that came before the bad one.
func Decode(data []byte) ([]any, error) {
	d := &decoder{data: data}
	return d.all(d.value0)
}

// Decode3 is like [Decode] for a bare sequence of AMF3 values.
func Decode3(data []byte) ([]any, error) {
	d := &decoder{data: data}
	return d.all(d.value3)
}

// decoder keeps its first error, after which every read gives zeroes.
type decoder struct {
	data  []byte
	err   error
	depth int
	cost  int

	objects0, objects3 []referent
	strings3           []string
	traits3            []traits
}

type referent struct {
	value any
	cost  int
}

func (d *decoder) all(next func() any) ([]any, error) {
	var values []any
	for len(d.data) > 0 {
		v := next()
		if d.err != nil {
			break
		}
		values = append(values, v)
	}
	return values, d.err
}

func (d *decoder) fail(kind error, format string, args ...any) {
	if d.err == nil {
		d.err = fmt.Errorf("%w: %s", kind, fmt.Sprintf(format, args...))
	}
	d.data = nil
}

func (d *decoder) spend(cost int) {
	if d.cost += cost; d.cost > maxCost {
		d.fail(ErrLimit, "values are larger than %d bytes", maxCost)
	}
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.data)) {
		d.fail(ErrMalformed, "it ends inside a value")
		return nil
	}
	b := d.data[:n]
	d.data = d.data[n:]
	d.spend(len(b))
	return b
}

func (d *decoder) uint(size uint64) uint64 {
	var b [8]byte
	copy(b[8-size:], d.take(size))
	return binary.BigEndian.Uint64(b[:])
}

func (d *decoder) float() float64 { return math.Float64frombits(d.uint(8)) }

func (d *decoder) date() time.Time {
	const farthest = 8.64e15 // the range of an ECMAScript date, in ms
	ms := d.float()
	if !(math.Abs(ms) <= farthest) {
		ms = 0
	}
	return time.UnixMilli(int64(ms)).UTC()
}

// nested reads a value that later references may name.
func (d *decoder) nested(table *[]referent, read func() any) any {
	if d.depth++; d.depth > maxDepth {
		d.fail(ErrLimit, "values nest deeper than %d", maxDepth)
		return nil
	}
	index, before := len(*table), d.cost
	*table = append(*table, referent{})
	v := read()
	(*table)[index] = referent{v, d.cost - before}
	d.depth--
	return v
}

func (d *decoder) reference(table []referent, index uint64) any {
	r := lookUp(d, table, index)
	d.spend(r.cost)
	return r.value
}

func lookUp[T any](d *decoder, table []T, index uint64) (entry T) {
	if index >= uint64(len(table)) {
		d.fail(ErrMalformed, "reference %d names nothing", index)
		return entry
	}
	return table[index]
}

// repeat grows its result as items arrive, since count may be a lie.
func repeat[T any](d *decoder, count uint64, read func() T) []T {
	items := []T{}
	for ; count > 0 && d.err == nil; count-- {
		items = append(items, read())
	}
	return items
}
