package record

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"

	"spillway/internal/contain"
	"spillway/remux"
	"spillway/remux/flv"
)

// A file's .tags lists its tags, so that an MP4's index can be made without reading the media.

const listedSize = 16

type tagKind uint8

const (
	otherTag tagKind = iota
	videoFrame
	audioFrame
	videoConfig
)

// listedTag is an entry of the list. Its times are in milliseconds.
type listedTag struct {
	size, timestamp uint32 // of the body
	offset          int32  // to the time at which it is shown
	kind            tagKind
	track           uint8
	head            uint8 // the size of what is in the body before the frame
	key             bool
}

func tagListName(file string) string { return strings.TrimSuffix(file, ".flv") + ".tags" }

func appendListed(b []byte, tag flv.Tag, packets []remux.Packet) []byte {
	var p remux.Packet
	if len(packets) > 0 {
		p = packets[0]
	}
	kind, head, key := otherTag, len(tag.Body)-len(p.Data), byte(0)
	switch {
	case p.Kind == remux.Video && p.Type == remux.PacketConfig:
		kind = videoConfig
	case p.Type != remux.PacketFrames || len(p.Data) == 0 || head > 0xFF:
	case p.Kind == remux.Video:
		kind = videoFrame
	case p.Kind == remux.Audio:
		kind = audioFrame
	}
	if p.Key {
		key = 1
	}
	for _, value := range []uint32{uint32(len(tag.Body)), tag.Timestamp, uint32(p.Offset.Milliseconds())} {
		b = binary.BigEndian.AppendUint32(b, value)
	}
	return append(b, byte(kind), p.TrackID, byte(head), key)
}

func parseListed(b []byte) listedTag {
	be := binary.BigEndian
	return listedTag{
		size: be.Uint32(b), timestamp: be.Uint32(b[4:]), offset: int32(be.Uint32(b[8:])),
		kind: tagKind(b[12]), track: b[13], head: b[14], key: b[15] == 1,
	}
}

// tagList is an open one.
type tagList struct {
	io.ReaderAt
	io.Closer
}

// survey is what one pass over a list finds.
type survey struct {
	numbers []int  // of the tag at each of the file's marks
	configs []mark // where each video configuration is
}

// survey returns nil if the list is not that of the file.
func (l tagList) survey(f *file) *survey {
	r := bufio.NewReaderSize(io.NewSectionReader(l, 0, f.size*listedSize), 64<<10)
	found, offset, count := new(survey), int64(flv.HeaderSize), 0
	for _, m := range f.marks {
		for ; offset < m.Offset; count++ {
			entry, err := r.Peek(listedSize)
			if err != nil {
				return nil
			}
			tag := parseListed(entry)
			if tag.kind == videoConfig {
				found.configs = append(found.configs, mark{Offset: offset, Config: offset, Timestamp: tag.timestamp})
			}
			offset += flv.TagOverhead + int64(tag.size)
			_, _ = r.Discard(listedSize) // it is in the buffer
		}
		if offset != m.Offset {
			return nil
		}
		found.numbers = append(found.numbers, count)
	}
	return found
}

// surveyTags makes the list first if it is missing or does not fit, as for a file of a release that kept none.
// It returns the list itself only where that could not be saved.
func (s *Store) surveyTags(f *file) (_ *survey, unsaved []byte, err error) {
	defer contain.Recording.Catch(&err)
	saved := func() *survey {
		list, err := s.openTagList(f, nil)
		if err != nil {
			return nil
		}
		defer list.Close()
		return list.survey(f)
	}
	if found := saved(); found != nil {
		return found, nil, nil
	}
	s.listing.Lock()
	defer s.listing.Unlock()
	if found := saved(); found != nil { // another reader has made it
		return found, nil, nil
	}
	media, err := s.root().Open(f.name)
	if err != nil {
		return nil, nil, ErrNotFound // retention has just deleted it
	}
	defer media.Close()
	x, err := scan(io.NewSectionReader(media, 0, f.size))
	if err != nil {
		return nil, nil, err
	}
	s.saveTagList(f.name, x)
	if found := saved(); found != nil {
		return found, nil, nil
	}
	if found := (tagList{ReaderAt: bytes.NewReader(x.listed)}).survey(f); found != nil {
		return found, x.listed, nil
	}
	return nil, nil, errors.New("a recorded file is damaged; to play it up to there, delete its index")
}

func (s *Store) openTagList(f *file, unsaved []byte) (tagList, error) {
	if unsaved != nil {
		return tagList{bytes.NewReader(unsaved), io.NopCloser(nil)}, nil
	}
	if info, err := s.root().Lstat(tagListName(f.name)); err != nil || !info.Mode().IsRegular() {
		return tagList{}, ErrNotFound
	}
	handle, err := s.root().Open(tagListName(f.name))
	return tagList{handle, handle}, err
}

// saveTagList takes the indexer of a scan. Where nothing can be written, the file is scanned again next time.
func (s *Store) saveTagList(name string, x *indexer) {
	if s.marked(s.writing, name) {
		return
	}
	if list, err := s.create(tagListName(name)); err == nil {
		_, _ = list.Write(x.listed)
		_ = list.Close()
	}
}
