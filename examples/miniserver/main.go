// Miniserver takes any path over RTMP, and serves it at /PATH/index.m3u8 as HLS and at /PATH/live.flv as
// WebSocket-FLV or HTTP-FLV. It checks no key, and a stream ends with its encoder.
package main

import (
	"errors"
	"flag"
	"log"
	"net"
	"net/http"
	"path"
	"sync"

	"spillway/hls"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
	"spillway/wsflv"
)

var streams sync.Map // of a path to its *stream

type stream struct {
	path       string
	normaliser remux.Normaliser
	hls        *hls.Packager
	flv        *wsflv.Packager
}

func publish(r *rtmp.Request) (rtmp.Publisher, error) {
	s := &stream{path: "/" + r.Path, hls: hls.NewPackager(hls.Options{}), flv: wsflv.NewPackager()}
	s.normaliser.Sink = s
	if _, taken := streams.LoadOrStore(s.path, s); taken {
		return nil, errors.New("the stream has a publisher")
	}
	return s, nil
}

func (s *stream) WriteMessage(m rtmp.Message) {
	packets, _ := flv.Unpack(nil, flv.Tag{Type: flv.TagType(m.Type), Timestamp: m.Timestamp, Body: m.Payload})
	for _, p := range packets { // those before any damage
		s.normaliser.Write(p)
	}
}

func (s *stream) Begin(tracks []*remux.Track) {
	s.hls.Begin(tracks)
	s.flv.Begin(tracks)
}

func (s *stream) WriteFrame(f *remux.Frame) {
	s.hls.WriteFrame(f)
	s.flv.WriteFrame(f)
}

func (s *stream) Close(error) {
	s.normaliser.Flush()
	s.hls.Close()
	s.flv.End()
	streams.Delete(s.path)
}

func serve(w http.ResponseWriter, r *http.Request) {
	for dir := path.Dir(r.URL.Path); len(dir) > 1; dir = path.Dir(dir) {
		if found, ok := streams.Load(dir); ok && r.URL.Path == dir+"/live.flv" {
			found.(*stream).flv.ServeHTTP(w, r)
			return
		} else if ok {
			http.StripPrefix(dir, found.(*stream).hls).ServeHTTP(w, r)
			return
		}
	}
	http.NotFound(w, r)
}

func main() {
	rtmpAddress := flag.String("rtmp", "127.0.0.1:1935", "where encoders connect")
	httpAddress := flag.String("http", "127.0.0.1:8080", "where viewers connect")
	flag.Parse()
	listener, err := net.Listen("tcp", *rtmpAddress)
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal((&rtmp.Server{OnPublish: publish}).Serve(listener)) }()
	log.Fatal(http.ListenAndServe(*httpAddress, http.HandlerFunc(serve)))
}
