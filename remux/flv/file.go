// Package flv reads and writes FLV, with the tags of Enhanced RTMP v2. A tag's
// body is also the payload of an RTMP message.
package flv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// ErrMalformed is wrapped by errors for input that cannot be read.
var ErrMalformed = errors.New("flv: malformed")

// TagType says what a tag holds. The values are also RTMP message types.
type TagType uint8

// The types of tag.
const (
	TagAudio  TagType = 8
	TagVideo  TagType = 9
	TagScript TagType = 18
)

const (
	// HeaderSize is the length of what [AppendHeader] writes.
	HeaderSize = 13
	// TagOverhead is what [AppendTag] writes besides the body.
	TagOverhead   = tagHeaderSize + 4
	tagHeaderSize = 11
)

// Tag is one unit of a file. Its Body is shorter than 16 MiB.
type Tag struct {
	Type      TagType
	Timestamp uint32 // in milliseconds
	Body      []byte
}

// AppendHeader appends the start of a file.
func AppendHeader(dst []byte, video, audio bool) []byte {
	var flags byte
	if video {
		flags |= 1
	}
	if audio {
		flags |= 4
	}
	return append(dst, 'F', 'L', 'V', 1, flags, 0, 0, 0, 9, 0, 0, 0, 0)
}

// AppendTag appends a tag and the length that follows it.
func AppendTag(dst []byte, t Tag) []byte {
	dst = appendUint24(append(dst, byte(t.Type)), uint32(len(t.Body)))
	dst = append(appendUint24(dst, t.Timestamp), byte(t.Timestamp>>24), 0, 0, 0)
	return binary.BigEndian.AppendUint32(append(dst, t.Body...), uint32(tagHeaderSize+len(t.Body)))
}

// ReadHeader reads the start of a file, up to its first tag.
func ReadHeader(r io.Reader) error {
	var b [HeaderSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return err
	}
	size := int64(binary.BigEndian.Uint32(b[5:]))
	if !bytes.HasPrefix(b[:], []byte("FLV")) || size < 9 || size > 1024 {
		return fmt.Errorf("%w: the data does not start with an FLV header", ErrMalformed)
	}
	_, err := io.CopyN(io.Discard, r, size-9)
	return err
}

// ReadTag reads the next tag. It returns io.EOF only between tags.
func ReadTag(r io.Reader) (Tag, error) {
	var b [tagHeaderSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return Tag{}, err
	}
	size := uint24(b[1:])
	body := make([]byte, size+4)
	if _, err := io.ReadFull(r, body); errors.Is(err, io.EOF) {
		return Tag{}, io.ErrUnexpectedEOF
	} else if err != nil {
		return Tag{}, err
	}
	return Tag{TagType(b[0] & 0x1F), uint24(b[4:]) | uint32(b[7])<<24, body[:size:size]}, nil
}

func uint24(b []byte) uint32 { return uint32(b[0])<<16 | uint32(b[1])<<8 | uint32(b[2]) }

func appendUint24(b []byte, n uint32) []byte { return append(b, byte(n>>16), byte(n>>8), byte(n)) }
