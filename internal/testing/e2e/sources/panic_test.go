package sources_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/gorilla/websocket"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

const (
	transports, media = "internal/transport/", "internal/media/"
	isVictim          = "v.group.format.Audio == None"
)

var injections = []injection{
	{"rtmp", transports + "rtmpserver", "(p *publisher) WriteMessage", `p.conn.App == "victim"`},
	{"repair", media + "stream", "(source *repairedFrames) WriteFrame", `source.stream.Path == "victim/repair"`},
	{"srt-handshake", transports + "srt", "(l *listener) greet", "true"},
	{"srt-datagram", transports + "srt", "(c *Conn) receiveData", "true"},
	{"srt-timer", transports + "srt", "(c *Conn) tell", "true"},
	{"mpegts", media + "tssource", "(r *Reader) readPacket", "true"},
	{"sdp", transports + "rtsp", "readOffer", "true"},
	{"rtp", transports + "rtsp", "(r *receiver) take", "true"},
	{"pulled-flv", transports + "relay", "(g *videoGate) passes", "true"},
	{"to-owner", media + "flvsource", "AppendTags", "true"},
	{"from-node", transports + "cluster", "(f fenced) Write", `f.Stream().Path == "victim/moved"`},

	{"sweep", media + "fanout", "(v *Viewer) next", isVictim + " && v.slot >= 0"},
	{"catch-up", media + "fanout", "(v *Viewer) next", isVictim + " && v.slot < 0"},
	{"join", media + "livemp4", "(m *muxer) AppendFrame", "true"},
	{"muxer", media + "livemp4", "(m *muxer) AppendFrame", "m.sequence > 120"},
	{"websocket", transports + "httplive", "pingWhileIdle", "true"},
	{"playlist", "hls", "(p *Packager) servePlaylist", "true"},
	{"segmenter", "hls", "(p *Packager) WriteFrame", "f.Track.Width == 64"},
	{"restream", transports + "relay", "(s *sender) encoderMessage", "true"},
	{"recorder", media + "record", "(w *writer) rollIsDue", "true"},
	{"rtmp-replay", transports + "rtmpserver", "(c *copier) sendRecorded", "true"},
	{"mp4-replay", media + "record", "(m *MP4) assemble", "true"},
	{"webhook", "internal/observe/webhook", "(s *Sender) deliver", "true"},
}

// bystander is a stream that plays throughout, and must lose no frame.
func bystander(t *testing.T, s *rig.Server) (check func()) {
	rig.Publish(t, short.File(t), s.RTMP+"/live/steady", "-stream_loop", "-1")
	s.AwaitState("live/steady", "live")
	viewer := rig.Decode(t, s.HTTP+"/live/steady.flv", "-an")
	s.AwaitViewers("live/steady", 1)
	return func() {
		sent, enough := rig.FrameHashes(t, short.File(t)), len(viewer.Hashes("video"))+30
		testkit.Eventually(t, "the other stream goes on", func() bool { return len(viewer.Hashes("video")) > enough })
		got := viewer.Hashes("video")
		looped := slices.Repeat(sent, 2+len(got)/len(sent))[max(slices.Index(sent, got[0]), 0):]
		rig.Same(t, "the other stream", got, looped[:len(got)])
	}
}

func TestAPanicEndsOnlyTheSmallestThing(t *testing.T) {
	t.Parallel()
	binary := buildWith(t, "faulty", injections)
	for name, test := range map[string]func(*testing.T, string){
		"sources": panicOnEachWayIn, "outputs": panicOnEachWayOut, "cluster": panicBetweenNodes,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, binary)
		})
	}
}

// awaitOnlyTheBystander shows that those who were ended have given up their places.
func awaitOnlyTheBystander(t *testing.T, s *faulty) {
	testkit.Eventually(t, "only the other stream has clients", func() bool {
		return strings.Count(s.Get(s.Admin+"/api/v1/clients").Body, `"kind":`) == 2
	})
}

func panicOnEachWayIn(t *testing.T, binary string) {
	cameraAddress, file := rig.FreeAddress(t), short.File(t)
	camera(t, cameraAddress, "basic", "", "",
		"cam="+launch(convert(t, short, "clip.mkv", "-c copy"), "rtph264pay", "rtpmp4gpay pt=97"))
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeFile(w, r, file)
	}))
	defer origin.Close()
	s := startFaulty(t, binary, "--srt=127.0.0.1:0", "--grace=0s", "--config", rig.WriteFile(t, "spillway.yaml",
		fmt.Sprintf("paths:\n  - match: rtsp/*\n    origin: rtsp://admin:%s@%s/cam\n  - match: flv/*\n    origin: %s\n",
			password, cameraAddress, origin.URL)))
	check := bystander(t, s.Server)
	overSRT := func(path string) *rig.Process {
		return send(t, file, s.SRT+"?streamid="+path, "-stream_loop", "-1")
	}
	request := func(path string) func() {
		return func() { rig.Run(t, "curl", "-s", "-o", "/dev/null", s.HTTP+path).Wait() }
	}

	// Each of these encoders would send for ever, and must be disconnected.
	s.provoke("rtmp", "connection", func() { rig.Publish(t, file, s.RTMP+"/victim/rtmp", "-stream_loop", "-1").Wait() })
	s.provoke("repair", "source", func() { rig.Publish(t, file, s.RTMP+"/victim/repair", "-stream_loop", "-1").Wait() })
	for _, name := range []string{"srt-datagram", "srt-timer", "mpegts"} {
		s.provoke(name, "source", func() { overSRT("victim/" + name).Wait() })
	}
	s.provoke("srt-handshake", "connection", func() {
		encoder := overSRT("victim/again")
		s.AwaitState("victim/again", "live") // only the one datagram is lost
		encoder.Kill()
	})
	s.provoke("sdp", "source", request("/rtsp/sdp.json"))
	s.provoke("rtp", "source", request("/rtsp/rtp.json"))
	s.provoke("pulled-flv", "source", request("/flv/cam.json"))
	check()
	awaitOnlyTheBystander(t, s)
}

func panicOnEachWayOut(t *testing.T, binary string) {
	backEnd := httptest.NewServer(http.NotFoundHandler())
	defer backEnd.Close()
	s := startFaulty(t, binary, append(rig.WriteCertificate(t, t.TempDir(), "test"), "--grace=0s",
		"--record-dir="+t.TempDir(), "--webhook="+backEnd.URL, "--webhook-secret=hush")...)
	check := bystander(t, s.Server)
	// Those that fetch a live stream would do so for ever, and the others would succeed.
	fails := func(words ...string) func() {
		return func() {
			if rig.Run(t, append([]string{"curl", "-skf", "-o", "/dev/null"}, words...)...).Wait() == 0 {
				t.Errorf("curl %v has succeeded", words)
			}
		}
	}
	const steady = "/live/steady"
	s.provoke("sweep", "viewer", fails(s.HTTP+steady+".flv?audio=none"))
	s.provoke("catch-up", "viewer", fails(s.HTTPS+steady+".flv?audio=none", "--http1.1"))
	s.provoke("join", "viewer", fails(s.HTTP+steady+".mp4"))
	s.provoke("muxer", "viewer", fails(s.HTTP+steady+".mp4"))
	for _, how := range [][]string{{s.HTTP}, {s.HTTPS, "--http1.1"}, {s.HTTPS, "--http2"}} {
		s.provoke("playlist", "viewer", fails(append([]string{how[0] + steady + ".m3u8"}, how[1:]...)...))
	}
	s.provoke("websocket", "viewer", func() {
		conn, _, err := websocket.DefaultDialer.Dial("ws://"+rig.Host(s.HTTP)+steady+".flv", nil)
		testkit.Check(t, err)
		defer conn.Close()
		for err == nil {
			_, _, err = conn.ReadMessage()
		}
	})
	s.provoke("recorder", "recording", func() { s.AwaitLog("recording has resumed") })
	s.provoke("rtmp-replay", "viewer", func() { rig.Decode(t, s.RTMP+steady+"?recording=latest").Wait() })
	s.provoke("mp4-replay", "viewer", fails(s.HTTP+steady+"/_recordings/latest.mp4", "--location"))
	s.provoke("segmenter", "stream", func() {
		rig.Publish(t, rig.Clip{Size: "64x36"}.File(t), s.RTMP+"/victim/small", "-stream_loop", "-1").Wait()
	})
	s.provoke("restream", "restream", func() {
		s.API("POST", "pushes", `{"path": "live/steady", "url": "`+s.RTMP+`/copy/steady"}`, nil)
		s.AwaitState("copy/steady", "live") // at the second try
	})
	s.provoke("webhook", "task", func() { s.API("DELETE", "pushes/1", "", nil) })
	check()
	awaitOnlyTheBystander(t, s)
}

func panicBetweenNodes(t *testing.T, binary string) {
	redis := rig.FreeAddress(t)
	host, port, _ := net.SplitHostPort(redis)
	rig.Run(t, "redis-server", "--bind", host, "--port", port, "--save", "", "--dir", t.TempDir())
	rig.AwaitListener(t, redis)
	owner, other := startFaulty(t, binary, "--redis=redis://"+redis), startFaulty(t, binary, "--redis=redis://"+redis)
	check := bystander(t, owner.Server)
	rig.Connect(t, owner.RTMP+"/victim/moved?role=backup") // which sends nothing, and keeps the stream there
	testkit.Eventually(t, "the other node knows the owner", func() bool {
		return strings.Contains(other.Get(other.Admin+"/api/v1/nodes").Body, "victim/moved")
	})
	rig.Publish(t, short.File(t), other.RTMP+"/victim/moved", "-stream_loop", "-1")
	owner.AwaitState("victim/moved", "live")
	// Only the link ends, and the publisher goes on over a new one.
	isBack := func(links int) func() {
		return func() {
			testkit.Eventually(t, "the publisher is back", func() bool {
				return describe(owner.Server, "victim/moved").SourceChanges == links
			})
		}
	}
	other.provoke("to-owner", "source", isBack(1))
	owner.provoke("from-node", "source", isBack(2))
	check()
}
