package liveflv

import (
	"encoding/binary"
	"slices"
	"strings"

	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp/amf"
)

// withFields adds the encoder's own fields to the metadata that describes the tracks, but for those that are about
// a kind of track that the viewer does not get.
func withFields(tag flv.Tag, tracks []*remux.Track, fields amf.Object) flv.Tag {
	const countAt, closing = len("\x02\x00\x0AonMetaData\x08"), "\x00\x00\x09"
	body := tag.Body[:len(tag.Body)-len(closing)]
	count := binary.BigEndian.Uint32(body[countAt:])
	for _, field := range fields {
		kind := kindOf(field.Name)
		if kind != "" && !slices.ContainsFunc(tracks, func(t *remux.Track) bool { return t.Kind == kind }) {
			continue
		}
		if object, err := amf.Append(nil, amf.Object{field}); err == nil {
			body = append(body, object[1:len(object)-len(closing)]...) // without the object around the field
			count++
		}
	}
	binary.BigEndian.PutUint32(body[countAt:], count)
	tag.Body = append(body, closing...)
	return tag
}

// kindOf returns the kind of track that a field is about, if any.
func kindOf(name string) remux.Kind {
	switch name = strings.ToLower(name); {
	case strings.HasPrefix(name, "audio"):
		return remux.Audio
	case strings.HasPrefix(name, "video"), name == "framerate", name == "fps":
		return remux.Video
	}
	return ""
}
