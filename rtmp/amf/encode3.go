package amf

import "time"

// Append3 appends values to dst in bare AMF3. Repeated strings are written as
// references.
func Append3(dst []byte, values ...any) ([]byte, error) {
	e := &encoder{data: dst}
	for _, v := range values {
		e.value3(v, 0)
	}
	return e.data, e.err
}

func (e *encoder) value3(v any, depth int) {
	if !e.mayDescend(depth) {
		return
	}
	switch v := v.(type) {
	case AMF3:
		e.value3(v.Value, depth)
	case nil:
		e.bytes(null3)
	case Undefined, Unsupported:
		e.bytes(undefined3)
	case bool:
		e.bytes(false3)
		if v {
			e.data[len(e.data)-1] = true3
		}
	case int32:
		e.integer3(v)
	case int:
		e.value3(float64(v), depth)
	case float64:
		e.bytes(double3)
		e.float(v)
	case string:
		e.bytes(string3)
		e.string3(v)
	case time.Time:
		e.head3(date3, 0)
		e.float(float64(v.UnixMilli()))
	case XMLDocument:
		e.blob3(xmlDocument3, []byte(v))
	case XML:
		e.blob3(xml3, []byte(v))
	case []byte:
		e.blob3(byteArray3, v)
	default:
		e.container3(v, depth+1)
	}
}

func (e *encoder) container3(v any, depth int) {
	item := func(v any) { e.value3(v, depth) }
	switch v := v.(type) {
	case Object:
		e.container3(TypedObject{Properties: v}, depth)
	case TypedObject:
		const dynamicInlineTraits = 0b101
		e.head3(object3, dynamicInlineTraits)
		e.string3(v.Class)
		e.named3(v.Properties, depth)
	case []any:
		e.container3(MixedArray{Dense: v}, depth)
	case ECMAArray:
		e.container3(MixedArray{Named: Object(v)}, depth)
	case MixedArray:
		e.head3(array3, len(v.Dense))
		e.named3(v.Named, depth)
		each(v.Dense, item)
	case []int32:
		e.vector3(intVector3, len(v))
		each(v, func(n int32) { e.uint32(uint32(n)) })
	case []uint32:
		e.vector3(uintVector3, len(v))
		each(v, e.uint32)
	case []float64:
		e.vector3(doubleVector3, len(v))
		each(v, e.float)
	case ObjectVector:
		e.vector3(objectVector3, len(v.Items))
		e.string3(v.Class)
		each(v.Items, item)
	case Dictionary:
		e.vector3(dictionary3, len(v))
		each(v, func(entry Entry) { item(entry.Key); item(entry.Value) })
	default:
		e.fail("amf: cannot encode a %T", v)
	}
}

func each[T any](items []T, write func(T)) {
	for _, item := range items {
		write(item)
	}
}

func (e *encoder) integer3(n int32) {
	if n < -1<<28 || n >= 1<<28 {
		e.bytes(double3)
		e.float(float64(n))
		return
	}
	e.bytes(integer3)
	e.u29(int(n) & (1<<29 - 1))
}

func (e *encoder) u29(n int) {
	switch {
	case n < 1<<7:
		e.bytes(byte(n))
	case n < 1<<14:
		e.bytes(byte(n>>7)|0x80, byte(n)&0x7F)
	case n < 1<<21:
		e.bytes(byte(n>>14)|0x80, byte(n>>7)|0x80, byte(n)&0x7F)
	case n < 1<<29:
		e.bytes(byte(n>>22)|0x80, byte(n>>15)|0x80, byte(n>>8)|0x80, byte(n))
	default:
		e.fail("%w: a length does not fit in 29 bits", ErrLimit)
	}
}

func (e *encoder) head3(marker byte, n int) {
	e.bytes(marker)
	e.u29(n<<1 | 1)
}

func (e *encoder) vector3(marker byte, n int) {
	e.head3(marker, n)
	e.bytes(0)
}

func (e *encoder) blob3(marker byte, b []byte) {
	e.head3(marker, len(b))
	e.bytes(b...)
}

func (e *encoder) string3(s string) {
	if index, seen := e.strings3[s]; seen {
		e.u29(index << 1)
		return
	}
	if s != "" {
		if e.strings3 == nil {
			e.strings3 = map[string]int{}
		}
		e.strings3[s] = len(e.strings3)
	}
	e.u29(len(s)<<1 | 1)
	e.data = append(e.data, s...)
}

func (e *encoder) named3(properties Object, depth int) {
	for _, p := range properties {
		if p.Name == "" {
			e.fail("amf: AMF3 cannot encode a member with an empty name")
		}
		e.string3(p.Name)
		e.value3(p.Value, depth)
	}
	e.string3("")
}
