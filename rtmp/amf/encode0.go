package amf

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"
)

// Append appends values to dst in AMF0. A value of a type that only AMF3 has
// is written as if wrapped in [AMF3].
func Append(dst []byte, values ...any) ([]byte, error) {
	e := &encoder{data: dst}
	for _, v := range values {
		e.value0(v, 0)
	}
	return e.data, e.err
}

// encoder keeps its first error.
type encoder struct {
	data     []byte
	err      error
	strings3 map[string]int
}

func (e *encoder) fail(format string, args ...any) {
	if e.err == nil {
		e.err = fmt.Errorf(format, args...)
	}
}

func (e *encoder) mayDescend(depth int) bool {
	if depth > maxDepth {
		e.fail("%w: values nest deeper than %d", ErrLimit, maxDepth)
	}
	return e.err == nil
}

func (e *encoder) bytes(b ...byte) { e.data = append(e.data, b...) }

func (e *encoder) uint32(n uint32) { e.data = binary.BigEndian.AppendUint32(e.data, n) }

func (e *encoder) float(f float64) {
	e.data = binary.BigEndian.AppendUint64(e.data, math.Float64bits(f))
}

func (e *encoder) value0(v any, depth int) {
	if !e.mayDescend(depth) {
		return
	}
	switch v := v.(type) {
	case nil:
		e.bytes(null0)
	case Undefined:
		e.bytes(undefined0)
	case Unsupported:
		e.bytes(unsupported0)
	case bool:
		e.bytes(boolean0, 0)
		if v {
			e.data[len(e.data)-1] = 1
		}
	case int:
		e.value0(float64(v), depth)
	case float64:
		e.bytes(number0)
		e.float(v)
	case string:
		e.string0(v)
	case XMLDocument:
		e.long0(xmlDocument0, string(v))
	case time.Time:
		e.bytes(date0)
		e.float(float64(v.UnixMilli()))
		e.bytes(0, 0)
	case Object:
		e.bytes(object0)
		e.properties0(v, depth)
	case ECMAArray:
		e.bytes(ecmaArray0)
		e.uint32(uint32(len(v)))
		e.properties0(v, depth)
	case TypedObject:
		e.bytes(typedObject0)
		e.name0(v.Class)
		e.properties0(v.Properties, depth)
	case []any:
		e.bytes(strictArray0)
		e.uint32(uint32(len(v)))
		for _, item := range v {
			e.value0(item, depth+1)
		}
	default:
		e.bytes(switchTo3)
		e.value3(v, depth)
	}
}

func (e *encoder) string0(s string) {
	if len(s) > math.MaxUint16 {
		e.long0(longString0, s)
		return
	}
	e.bytes(string0)
	e.name0(s)
}

func (e *encoder) long0(marker byte, s string) {
	e.bytes(marker)
	e.uint32(uint32(len(s)))
	e.data = append(e.data, s...)
}

func (e *encoder) name0(s string) {
	if len(s) > math.MaxUint16 {
		e.fail("%w: a name is longer than %d bytes", ErrLimit, math.MaxUint16)
	}
	e.data = append(binary.BigEndian.AppendUint16(e.data, uint16(len(s))), s...)
}

func (e *encoder) properties0(properties []Property, depth int) {
	for _, p := range properties {
		e.name0(p.Name)
		e.value0(p.Value, depth+1)
	}
	e.bytes(0, 0, objectEnd0)
}
