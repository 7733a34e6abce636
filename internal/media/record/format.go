// Package record writes streams to disk as FLV, and reads them back.
//
// A recording is the folder <path>/<id>, holding 000001.flv and its successors.
// Each file says in its metadata where it lies in the recording, so the .idx
// beside it is only a shortcut. docs/recording.md has the format.
//
// A recording's MP4 is never stored. Its layout follows from a small list of each FLV file's tags, so a request for a
// range reads those lists and then only the media that it needs.
package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"strings"
	"time"

	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp/amf"
)

const (
	formatVersion = 1
	idLayout      = "20060102T150405Z"
	// durationAt is the place in a file of the first value of its metadata.
	durationAt    = flv.HeaderSize + 11 + 13 + 5 + 2 + len("duration") + 1
	maxHeaderSize = 1024
)

var (
	idPattern   = regexp.MustCompile(`^\d{8}T\d{6}Z$`)
	filePattern = regexp.MustCompile(`^\d{6,9}\.flv$`)

	// ErrNotFound means that there is no such recording, or no such part of it.
	ErrNotFound = errors.New("no such recording")
	errForeign  = errors.New("not a file that this version of Spillway wrote")
)

var dialect = flv.Dialect{SideInfo: true}

func fileName(number int) string { return fmt.Sprintf("%06d.flv", number) }

// header is what a file's metadata says. Times in a file count from its offset.
type header struct {
	path      string        // of the stream, or "" in a file that does not say
	offset    time.Duration // in the recording
	date      time.Time     // at that offset
	period    int64         // rises where a player needs a new decoder, or media is missing
	sequence  int64         // of the file's first segment
	named     bool          // made by the publish type record or append
	duration  time.Duration // 0 until the file is closed
	languages []string      // of the audio tracks in order, if any has one
}

// describe returns the usual fields of metadata, the duration first.
func describe(tracks []*remux.Track, duration float64) amf.ECMAArray {
	fields := amf.ECMAArray{{Name: "duration", Value: duration}}
	if described, _ := amf.Decode(dialect.Metadata(tracks, 0).Body); len(described) == 2 {
		fields = append(fields, amf.AsObject(described[1])...)
	}
	return fields
}

func (h header) append(b []byte, tracks []*remux.Track) ([]byte, error) {
	body, err := amf.Append(nil, "onMetaData", append(describe(tracks, 0), amf.ECMAArray{
		{Name: "spillwayFormat", Value: formatVersion},
		{Name: "spillwayOffset", Value: float64(h.offset.Milliseconds())},
		{Name: "spillwayDate", Value: float64(h.date.UnixMilli())},
		{Name: "spillwayPeriod", Value: float64(h.period)},
		{Name: "spillwaySequence", Value: float64(h.sequence)},
		{Name: "spillwayNamed", Value: h.named},
		{Name: "spillwayPath", Value: h.path},
		{Name: "spillwayLanguages", Value: languagesOf(tracks)},
	}...))
	b = flv.AppendHeader(b, tracks[0].Kind == remux.Video, tracks[len(tracks)-1].Kind == remux.Audio)
	return flv.AppendTag(b, flv.Tag{Type: flv.TagScript, Body: body}), err
}

func languagesOf(tracks []*remux.Track) string {
	const maxSize = 200
	var codes []string
	for _, t := range tracks {
		if t.Kind == remux.Audio {
			codes = append(codes, t.Language)
		}
	}
	list := strings.Join(codes, ",")
	return list[:min(len(list), maxSize)]
}

func readHeader(file io.ReaderAt) (header, error) {
	var start [maxHeaderSize]byte
	n, _ := file.ReadAt(start[:], 0) // a short file fails below
	const bodyAt = flv.HeaderSize + tagHeaderSize
	if n < bodyAt || string(start[:3]) != "FLV" {
		return header{}, errForeign
	}
	size := int(binary.BigEndian.Uint32(start[flv.HeaderSize:]) & 0xFFFFFF)
	values, err := amf.Decode(start[bodyAt:min(n, bodyAt+size)])
	if err != nil || len(values) != 2 || amf.AsObject(values[1]).Number("spillwayFormat") != formatVersion {
		return header{}, errForeign
	}
	o := amf.AsObject(values[1])
	return header{
		path:      o.Text("spillwayPath"),
		offset:    time.Duration(o.Number("spillwayOffset")) * time.Millisecond,
		date:      time.UnixMilli(int64(o.Number("spillwayDate"))).UTC(),
		period:    int64(o.Number("spillwayPeriod")),
		sequence:  int64(o.Number("spillwaySequence")),
		languages: strings.Split(o.Text("spillwayLanguages"), ","),
		named:     o.Get("spillwayNamed") == true,
		duration:  time.Duration(o.Number("duration") * float64(time.Second)),
	}, nil
}

func writeDuration(file io.WriterAt, d time.Duration) error {
	_, err := file.WriteAt(binary.BigEndian.AppendUint64(nil, math.Float64bits(d.Seconds())), int64(durationAt))
	return err
}

func milliseconds(timestamp uint32) time.Duration { return time.Duration(timestamp) * time.Millisecond }
