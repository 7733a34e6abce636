package tssource

import "bytes"

const (
	packetSize = 188
	syncByte   = 0x47
	// lookahead is enough to see the sync bytes of three packets.
	lookahead = 2*208 + 1
)

// strides are the distances between packets: bare, after a time code (M2TS), and before the parity of DVB or ATSC.
var strides = [...]int{packetSize, 192, 204, 208}

// framer finds the packets in bytes that are cut anywhere.
type framer struct {
	stride int
	locked bool // data starts with a packet, after the gap
	gap    int

	data    []byte
	carried bool // data is in partial
	partial []byte

	packets, junk int64
	// slipped is set when a packet does not start where it should.
	slipped bool
}

// feed gives the bytes that next reads, until that returns nil.
func (f *framer) feed(data []byte) {
	if f.carried = len(f.partial) > 0; f.carried {
		f.partial = append(f.partial, data...)
		f.data = f.partial
	} else {
		f.data = withoutRTP(data)
	}
}

// withoutRTP is for gateways that pass the datagrams of RTP on as they are.
func withoutRTP(b []byte) []byte {
	const headerSize, version2, mpegTS = 12, 0x80, 33
	if len(b) > headerSize && b[0] == version2 && b[1]&0x7F == mpegTS && b[headerSize] == syncByte &&
		(len(b)-headerSize)%packetSize == 0 {
		return b[headerSize:]
	}
	return b
}

// restart follows a loss.
func (f *framer) restart() {
	f.partial = f.partial[:0]
	f.locked = false
	f.gap = 0
}

func (f *framer) next() *packet {
	skipped := min(f.gap, len(f.data))
	f.data = f.data[skipped:]
	f.gap -= skipped
	if f.locked && len(f.data) > 0 && f.data[0] != syncByte {
		f.locked = false
		f.slipped = true
	}
	if !f.locked {
		f.search()
	}
	if !f.locked || len(f.data) < packetSize {
		f.partial = append(f.partial[:0], f.data...)
		f.data = nil
		return nil
	}
	p := (*packet)(f.data)
	f.data = f.data[packetSize:]
	f.gap = f.stride - packetSize
	f.packets++
	return p
}

// search skips to a sync byte that the next ones confirm, or to where more bytes are needed.
func (f *framer) search() {
	for {
		at := bytes.IndexByte(f.data, syncByte)
		if at < 0 {
			at = len(f.data)
		}
		f.discard(at)
		if len(f.data) < lookahead {
			// A datagram ends with a packet, and so confirms it too.
			whole := !f.carried && len(f.data) > 0 && len(f.data)%f.stride == 0
			f.locked = whole && f.data[len(f.data)-f.stride] == syncByte
			return
		}
		for _, stride := range strides {
			// The rarer strides must not be a pattern that only repeats.
			varies := stride == packetSize || !bytes.Equal(f.data[:4], f.data[stride:][:4])
			if f.data[stride] == syncByte && f.data[2*stride] == syncByte && varies {
				f.stride = stride
				f.locked = true
				return
			}
		}
		f.discard(1)
	}
}

func (f *framer) discard(n int) {
	f.data = f.data[n:]
	f.junk += int64(n)
}
