package relay

import (
	"testing"
	"time"

	"spillway/internal/media/stream"
)

func TestAConnectionIsKeptUnlessAChangeConcernsIt(t *testing.T) {
	first := Origin{URL: "rtmp://first"}
	added := Origin{URL: "rtmp://added"}
	camera := Origin{URL: "rtsp://u:p@camera/main"}
	encoder := Origin{URL: "srt://encoder:9000"}
	for name, c := range map[string]struct {
		from       Origin
		sendsTS    bool
		next       []Origin
		staysAlive bool
	}{
		"no change":             {camera, false, []Origin{first, camera}, true},
		"a fallback is added":   {camera, false, []Origin{first, camera, added}, true},
		"it moves up":           {camera, false, []Origin{camera, first}, true},
		"another comes first":   {camera, false, []Origin{added, first, camera}, false},
		"it is removed":         {camera, false, []Origin{first}, false},
		"another password":      {camera, false, []Origin{{URL: "rtsp://u:q@camera/main"}}, false},
		"another transport":     {camera, false, []Origin{{URL: camera.URL + "?spillway_transport=udp"}}, false},
		"a program, with no TS": {camera, false, []Origin{{URL: camera.URL, TSProgram: 2}}, true},
		"a program, with TS":    {camera, true, []Origin{{URL: camera.URL, TSProgram: 2}}, false},
		"a program over SRT":    {encoder, false, []Origin{{URL: encoder.URL, TSProgram: 2}}, false},
		"a latency over SRT":    {encoder, false, []Origin{{URL: encoder.URL, SRTLatency: time.Second}}, false},
		"a latency, not SRT":    {camera, false, []Origin{{URL: camera.URL, SRTLatency: time.Second}}, true},
	} {
		open := &connection{origin: c.from, ahead: []Origin{first}, source: new(stream.Source)}
		open.hasPrograms.Store(c.sendsTS)
		if _, got := open.follow(c.next); got != c.staysAlive {
			t.Errorf("%s: the connection is kept: %v", name, got)
		}
	}
}
