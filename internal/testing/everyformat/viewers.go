package everyformat

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"testing"
	"time"

	"spillway/internal/media/fanout"
	"spillway/internal/media/liveflv"
	"spillway/internal/media/livemp4"
	"spillway/remux/flv"
)

// framing adds nothing to a file's bytes. With messages, it stands for RTMP or a WebSocket.
type framing struct{ messages bool }

func (f framing) IsFile() bool                         { return !f.messages }
func (f framing) HasMessages() bool                    { return f.messages }
func (framing) AppendSilence(dst []byte) []byte        { return dst }
func (framing) AppendTag(dst []byte, t flv.Tag) []byte { return flv.AppendTag(dst, t) }
func (framing) AppendPiece(dst, piece []byte) []byte   { return append(dst, piece...) }

func (framing) AppendHeader(dst []byte, video, audio bool) []byte {
	return flv.AppendHeader(dst, video, audio)
}

func liveFormats() []fanout.Format {
	file, messages := framing{}, framing{messages: true}
	browser := fanout.Selection{ForBrowser: true}
	return []fanout.Format{
		{
			Container: liveflv.Container{Framing: file, Dialect: flv.Dialect{BareFLAC: true}, ForBrowser: true},
			Selection: browser,
		},
		{
			Container: liveflv.Container{Framing: file, Dialect: flv.Dialect{Multitrack: true, SideInfo: true}},
			Selection: fanout.Selection{Video: fanout.All, Audio: fanout.All},
		},
		{Container: liveflv.Container{Framing: messages, Dialect: flv.Dialect{LegacyHEVC: true}}},
		{Container: livemp4.Container{Framing: file}},
		{Container: livemp4.Container{Framing: messages}, Selection: browser},
	}
}

// viewer keeps what it is sent.
type viewer struct {
	bytes.Buffer
	isMP4 bool
}

func (*viewer) SetWriteDeadline(time.Time) error { return nil }

type viewers struct {
	all     []*viewer
	running sync.WaitGroup
}

func (vs *viewers) join(live *fanout.Broadcast) {
	for _, format := range liveFormats() {
		joined, err := live.Join(format)
		if err != nil {
			continue // the format has none of the codecs
		}
		_, isMP4 := format.Container.(livemp4.Container)
		v := &viewer{isMP4: isMP4}
		vs.all = append(vs.all, v)
		vs.running.Add(1)
		joined.Start(fanout.NewSocket(v), func(error) { vs.running.Done() })
	}
}

// check follows the end of every viewer.
func (vs *viewers) check(t testing.TB) {
	for _, v := range vs.all {
		read := readFLV
		if v.isMP4 {
			read = readMP4
		}
		if err := read(&v.Buffer); err != nil {
			t.Errorf("what a viewer was sent cannot be read back: %v", err)
		}
	}
}

func readFLV(sent *bytes.Buffer) (err error) {
	if sent.Len() > 0 {
		err = flv.ReadHeader(sent)
	}
	for err == nil && sent.Len() > 0 {
		_, err = flv.ReadTag(sent)
	}
	return err
}

func readMP4(sent *bytes.Buffer) error {
	const headerSize = 8
	for sent.Len() > 0 {
		if sent.Len() < headerSize {
			return fmt.Errorf("%d bytes follow the last box", sent.Len())
		}
		size := int(binary.BigEndian.Uint32(sent.Bytes()))
		if size < headerSize || size > sent.Len() {
			return fmt.Errorf("a box has a size of %d, with %d bytes left", size, sent.Len())
		}
		sent.Next(size)
	}
	return nil
}
