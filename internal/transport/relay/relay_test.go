package relay

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/internal/transport"
	"spillway/remux/flv"
	"spillway/rtmp/amf"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func TestLocate(t *testing.T) {
	for given, want := range map[string]string{
		"rtmp://o":                      "rtmp://o/live/cam",
		"rtmps://o:1936/?token=t":       "rtmps://o:1936/live/cam?token=t",
		"rtmp://o/app":                  "rtmp://o/app/cam",
		"rtmp://o/app/key":              "rtmp://o/app/key",
		"rtmp://o/app/{name}_hd":        "rtmp://o/app/cam_hd",
		"http://o":                      "http://o/live/cam.flv",
		"https://o/edge":                "https://o/edge/live/cam.flv",
		"http://o/one.flv":              "http://o/one.flv",
		"http://o/flv/{path}.live.flv":  "http://o/flv/live/cam.live.flv",
		"rtmp://o/app/a%2Fb?sign=x%20y": "rtmp://o/app/a%2Fb?sign=x%20y",
	} {
		if got := config.Locate(given, "live/cam"); got == nil || got.String() != want {
			t.Errorf("%s gives %v; want %s", given, got, want)
		}
		if got := config.Locate(given, "@other/cam"); got == nil || got.Hostname() != "o" {
			t.Errorf("%s lets a path choose the host: %v", given, got)
		}
	}
}

func TestTheGateHoldsAudioBackOnlyForPromisedVideo(t *testing.T) {
	config := flv.Tag{Type: flv.TagAudio, Body: testkit.Hex("af 00 1210")}
	audioData := flv.Tag{Type: flv.TagAudio, Body: testkit.Hex("af 01 2110")}
	videoFrame := flv.Tag{Type: flv.TagVideo, Body: testkit.Hex("17 01 000000 00000001 65")}
	for width, want := range map[float64][]bool{
		320: {true, true, false, true, true}, 0: {true, true, true, true, true},
	} {
		metadata, err := amf.Append(nil, "onMetaData", amf.Object{{Name: "width", Value: width}})
		testkit.Check(t, err)
		var gate videoGate
		var got []bool
		for _, tag := range []flv.Tag{{Type: flv.TagScript, Body: metadata}, config, audioData, videoFrame, audioData} {
			got = append(got, gate.passes(tag))
		}
		if !slices.Equal(got, want) {
			t.Errorf("width %v: %v", width, got)
		}
	}
}

func TestARedirectIsNotFollowed(t *testing.T) {
	var asked atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		http.Redirect(w, r, "/elsewhere.flv", http.StatusFound)
	}))
	defer origin.Close()
	if _, err := dial(t.Context(), func(error) {}, Origin{URL: origin.URL}, "live/cam", nil); !errors.Is(err,
		statusError(302)) || asked.Load() != 1 {
		t.Errorf("%v, after %d requests", err, asked.Load())
	}
}

// radio is a node that sends MP3, after a delay.
type radio struct {
	delay time.Duration
	open  atomic.Int64
}

func (o *radio) RoundTrip(r *http.Request) (*http.Response, error) {
	body, w := io.Pipe()
	o.open.Add(1)
	go func() {
		defer o.open.Add(-1)
		defer w.Close()
		data, frame := testkit.Hex("464c56 01 04 00000009 00000000"), append(testkit.Hex("2f fffb9000"),
			make([]byte, 413)...)
		for at, pause := uint32(0), o.delay; transport.Wait(r.Context(),
			pause); at, pause = at+26, 26*time.Millisecond {
			_, _ = w.Write(flv.AppendTag(data, flv.Tag{Type: flv.TagAudio, Timestamp: at, Body: frame}))
			data = nil
		}
	}()
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{ViaHeader: {"origin"}}, Body: body}, nil
}

func startPuller(t *testing.T, origins func() []Origin) *Puller {
	log := slog.New(slog.DiscardHandler)
	hub := &stream.Hub{
		Log: log, Node: "edge", Settings: func(string) stream.Settings {
			return stream.Settings{Grace: time.Minute}
		},
	}
	p := &Puller{
		Hub: hub, Log: log, MayPull: func(string) bool { return true }, AlwaysOn: func() []string {
			return nil
		},
		Origins: func(context.Context, string) []Origin { return origins() },
	}
	hub.Puller = p
	p.Start(t.Context())
	t.Cleanup(p.Stop)
	return p
}

func TestAPullLastsWhileItsFirstRequestIsHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		origin := &radio{delay: 10 * time.Second} // as if it waited for a keyframe
		p := startPuller(t, func() []Origin { return []Origin{{URL: "http://origin", Node: origin}} })
		request, answered := context.WithCancel(t.Context())
		s, err := p.Hub.Open(request, "live/cam", nil)
		testkit.Check(t, err)
		time.Sleep(20 * time.Second)
		answered()
		time.Sleep(minLinger - time.Second)
		if state := s.Status().State; state != stream.Live || origin.open.Load() != 1 {
			t.Fatalf("the stream is %s, with %d pulls", state, origin.open.Load())
		}
		time.Sleep(2 * time.Second)
		if !s.Ended() || origin.open.Load() != 0 {
			t.Error("the pull outlives its viewers")
		}
	})
}

func TestAMissIsRememberedBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int64
		p := startPuller(t, func() []Origin {
			asked.Add(1)
			return []Origin{{URL: "rtmp://%"}} // which fails without a dial
		})
		for range 50 {
			if _, err := p.Hub.Open(t.Context(), "live/cam", nil); !errors.Is(err, stream.ErrAbsent) {
				t.Fatal(err)
			}
			time.Sleep(missLife / 20)
		}
		if asked.Load() != 3 {
			t.Errorf("the origins were asked %d times", asked.Load())
		}
		for _, via := range []string{"other,edge", strings.Repeat("n,", 100)} {
			if _, err := p.Hub.Open(t.Context(), "live/cam", ParseVia(via)); !errors.Is(err, ErrLoop) {
				t.Errorf("a request by way of %s gives %v", via, err)
			}
		}
	})
}
