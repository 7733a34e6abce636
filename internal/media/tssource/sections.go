package tssource

import "encoding/binary"

const sectionHeaderSize = 3

// sections finds those of one PID. A packet may hold several, or a part of one.
type sections struct {
	// read must not keep the section's memory.
	read func(section []byte)

	open bool
	data []byte
}

func (s *sections) take(p piece) {
	data := p.data
	if p.starts && len(data) > 0 {
		end := min(1+int(data[0]), len(data)) // of the section before
		s.add(data[1:end])
		s.open = true
		s.data = s.data[:0]
		data = data[end:]
	}
	s.add(data)
}

func (s *sections) add(data []byte) {
	const padding = 0xFF
	if !s.open {
		return
	}
	s.data = append(s.data, data...)
	rest := s.data
	for len(rest) >= sectionHeaderSize && rest[0] != padding {
		size := sectionHeaderSize + length12(rest[1:])
		if size > len(rest) {
			break
		}
		s.read(rest[:size])
		rest = rest[size:]
	}
	s.open = len(rest) > 0 && rest[0] != padding
	s.data = s.data[:copy(s.data, rest)]
}

func (s *sections) lose()  { s.open = false }
func (s *sections) flush() {}

// length12 reads a length of 12 bits.
func length12(b []byte) int { return int(binary.BigEndian.Uint16(b) & 0xFFF) }
