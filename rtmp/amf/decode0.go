package amf

const (
	number0      = 0x00
	boolean0     = 0x01
	string0      = 0x02
	object0      = 0x03
	null0        = 0x05
	undefined0   = 0x06
	reference0   = 0x07
	ecmaArray0   = 0x08
	objectEnd0   = 0x09
	strictArray0 = 0x0A
	date0        = 0x0B
	longString0  = 0x0C
	unsupported0 = 0x0D
	xmlDocument0 = 0x0F
	typedObject0 = 0x10
	switchTo3    = 0x11
)

func (d *decoder) value0() any {
	d.spend(valueCost)
	switch marker := d.uint(1); marker {
	case number0:
		return d.float()
	case boolean0:
		return d.uint(1) != 0
	case string0:
		return d.string0(2)
	case longString0:
		return d.string0(4)
	case xmlDocument0:
		return XMLDocument(d.string0(4))
	case null0:
		return nil
	case undefined0:
		return Undefined{}
	case unsupported0:
		return Unsupported{}
	case date0:
		t := d.date()
		d.take(2) // a time zone, which the format says to ignore
		return t
	case reference0:
		return d.reference(d.objects0, d.uint(2))
	case object0, ecmaArray0, strictArray0, typedObject0:
		return d.nested(&d.objects0, func() any { return d.container0(marker) })
	case switchTo3:
		return d.value3()
	default: // includes movie clip and record set, which are reserved and have no encoding
		d.fail(ErrMalformed, "unknown AMF0 type %#02x", marker)
		return nil
	}
}

func (d *decoder) container0(marker uint64) any {
	switch marker {
	case ecmaArray0:
		d.take(4) // the count is often wrong; the end marker decides
		return ECMAArray(d.properties0())
	case strictArray0:
		return repeat(d, d.uint(4), d.value0)
	case typedObject0:
		return TypedObject{d.string0(2), d.properties0()}
	default:
		return d.properties0()
	}
}

func (d *decoder) string0(lengthSize uint64) string {
	return string(d.take(d.uint(lengthSize)))
}

// properties0 lets the end of the data stand for the end marker, which some
// encoders leave off their metadata.
func (d *decoder) properties0() Object {
	o := Object{}
	for len(d.data) > 0 {
		name := d.string0(2)
		if name == "" && len(d.data) > 0 && d.data[0] == objectEnd0 {
			d.take(1)
			break
		}
		o = append(o, Property{name, d.value0()})
	}
	return o
}
