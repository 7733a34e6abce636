package tssource

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/asticode/go-astits"

	"spillway/internal/contain"
)

const checksumSize = 4

// checksum is 0 for a section that ends in the right one.
func checksum(b []byte) uint32 {
	const polynomial = 0x04C11DB7
	sum := ^uint32(0)
	for _, x := range b {
		sum ^= uint32(x) << 24
		for range 8 {
			sum = sum<<1 ^ sum>>31*polynomial
		}
	}
	return sum
}

// decode has go-astits read a PAT or a PMT, whatever its length and checksum say. That takes only packets.
func decode(section []byte) (data *astits.DemuxerData, _ error) {
	const room = packetSize - 4
	body := bytes.Clone(section[:len(section)-checksumSize])
	binary.BigEndian.PutUint16(body[1:], 0xB000|uint16(len(section)-sectionHeaderSize))
	payload := binary.BigEndian.AppendUint32(append([]byte{0}, body...), checksum(body))
	payload = append(payload, bytes.Repeat([]byte{0xFF}, room-len(payload)%room)...)
	var packets []byte
	for part := range slices.Chunk(payload, room) {
		packets = append(append(packets, syncByte, 0, patPID, 0x10|byte(len(packets)/packetSize)&0xF), part...)
	}
	packets[1] = 0x40
	size := astits.DemuxerOptPacketSize(packetSize)
	demuxer := astits.NewDemuxer(context.Background(), bytes.NewReader(packets), size)
	err := contain.Parse("a table of MPEG-TS", func() (err error) {
		data, err = demuxer.NextData()
		return err
	})
	if err == nil && data.PAT == nil && data.PMT == nil {
		err = errors.New("it is neither a PAT nor a PMT")
	}
	return data, err
}

// withoutDescriptors keeps the types and the PIDs of a PMT, since go-astits refuses all of one for a wrong length.
func withoutDescriptors(pmt []byte) []byte {
	const fixedSize, entrySize = 12, 5
	bare := append(bytes.Clone(pmt[:fixedSize-2]), 0xF0, 0)
	at := fixedSize + length12(pmt[fixedSize-2:])
	for ; at+entrySize <= len(pmt)-checksumSize; at += entrySize + length12(pmt[at+3:]) {
		bare = append(append(bare, pmt[at:at+3]...), 0xF0, 0)
	}
	return append(bare, make([]byte, checksumSize)...)
}

// entriesOf skips a PID that is listed twice.
func entriesOf(pmt *astits.PMTData) (entries []entry) {
	const maxEntries = 128
	for _, es := range pmt.ElementaryStreams {
		isSame := func(e entry) bool { return e.pid == es.ElementaryPID }
		if len(entries) < maxEntries && !slices.ContainsFunc(entries, isSame) {
			entries = append(entries, entryOf(es))
		}
	}
	return entries
}
