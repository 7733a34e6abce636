package everyformat

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"testing"
	"time"

	"spillway/internal/media/fanout"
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
	browser := fanout.CommonFLV()
	browser.Framing = framing{}
	browser.ForBrowser = true
	everything := flv.Dialect{Multitrack: true, SideInfo: true}
	return []fanout.Format{
		browser,
		{Framing: framing{}, Video: fanout.All, Audio: fanout.All, Dialect: everything},
		{Framing: framing{messages: true}, Dialect: flv.Dialect{LegacyHEVC: true}},
		{MP4: framing{}},
		{MP4: framing{messages: true}, ForBrowser: true},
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
		v := &viewer{isMP4: format.MP4 != nil}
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
