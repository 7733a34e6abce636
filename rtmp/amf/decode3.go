package amf

import "bytes"

const (
	undefined3 = iota
	null3
	false3
	true3
	integer3
	double3
	string3
	xmlDocument3
	date3
	array3
	object3
	xml3
	byteArray3
	intVector3
	uintVector3
	doubleVector3
	objectVector3
	dictionary3
)

// traits describe the members of an AMF3 class.
type traits struct {
	class    string
	sealed   []string
	dynamic  bool
	external bool
}

func (d *decoder) value3() any {
	d.spend(valueCost)
	marker := d.uint(1)
	switch marker {
	case undefined3:
		return Undefined{}
	case null3:
		return nil
	case false3, true3:
		return marker == true3
	case integer3:
		return int32(d.u29()<<3) >> 3
	case double3:
		return d.float()
	case string3:
		return d.string3()
	}
	if marker > dictionary3 {
		d.fail(ErrMalformed, "unknown AMF3 type %#02x", marker)
		return nil
	}
	head := d.u29()
	if head&1 == 0 {
		return d.reference(d.objects3, head>>1)
	}
	return d.nested(&d.objects3, func() any { return d.inline3(marker, head>>1) })
}

func (d *decoder) inline3(marker, n uint64) any {
	switch marker {
	case xmlDocument3:
		return XMLDocument(d.take(n))
	case xml3:
		return XML(d.take(n))
	case byteArray3:
		return bytes.Clone(d.take(n))
	case date3:
		return d.date()
	case array3:
		return d.array3(n)
	case object3:
		return d.object3(n)
	}
	d.take(1) // fixed length or weak keys: neither means anything in Go
	switch marker {
	case intVector3:
		return repeat(d, n, func() int32 { return int32(d.uint(4)) })
	case uintVector3:
		return repeat(d, n, func() uint32 { return uint32(d.uint(4)) })
	case doubleVector3:
		return repeat(d, n, d.float)
	case objectVector3:
		return ObjectVector{d.string3(), repeat(d, n, d.value3)}
	default:
		return Dictionary(repeat(d, n, func() Entry { return Entry{d.value3(), d.value3()} }))
	}
}

func (d *decoder) u29() uint64 {
	var n uint64
	for range 3 {
		b := d.uint(1)
		n = n<<7 | b&0x7F
		if b < 0x80 {
			return n
		}
	}
	return n<<8 | d.uint(1)
}

func (d *decoder) string3() string {
	d.spend(valueCost)
	head := d.u29()
	if head&1 == 0 {
		s := lookUp(d, d.strings3, head>>1)
		d.spend(len(s))
		return s
	}
	s := string(d.take(head >> 1))
	if s != "" {
		d.strings3 = append(d.strings3, s)
	}
	return s
}

func (d *decoder) named3(o Object) Object {
	for name := d.string3(); name != "" && d.err == nil; name = d.string3() {
		o = append(o, Property{name, d.value3()})
	}
	return o
}

func (d *decoder) array3(count uint64) any {
	named, dense := d.named3(nil), repeat(d, count, d.value3)
	switch {
	case len(named) == 0:
		return dense
	case len(dense) == 0:
		return ECMAArray(named)
	}
	return MixedArray{named, dense}
}

func (d *decoder) traits(head uint64) traits {
	if head&1 == 0 {
		t := lookUp(d, d.traits3, head>>1)
		d.spend(len(t.class))
		return t
	}
	t := traits{class: d.string3(), external: head&2 != 0, dynamic: head&4 != 0}
	if !t.external {
		t.sealed = repeat(d, head>>3, d.string3)
	}
	d.traits3 = append(d.traits3, t)
	return t
}

func (d *decoder) object3(head uint64) any {
	t := d.traits(head)
	if t.external {
		return d.external3(t.class)
	}
	o := Object{}
	for i := 0; i < len(t.sealed) && d.err == nil; i++ {
		d.spend(len(t.sealed[i]))
		o = append(o, Property{t.sealed[i], d.value3()})
	}
	if t.dynamic {
		o = d.named3(o)
	}
	if t.class == "" {
		return o
	}
	return TypedObject{t.class, o}
}

// external3 reads a class that encodes itself. Only its own code knows where
// such a value ends, so just Flex's wrappers of one plain value can be read.
func (d *decoder) external3(class string) any {
	switch class {
	case "flex.messaging.io.ArrayCollection", "flex.messaging.io.ArrayList", "flex.messaging.io.ObjectProxy":
		return d.value3()
	}
	d.fail(ErrMalformed, "externalizable class %.64q has a private encoding", class)
	return nil
}
