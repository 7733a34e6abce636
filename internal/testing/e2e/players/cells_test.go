// Package players_test plays each output in the common players while the encoder misbehaves, and judges what they
// decode. `make players` runs the whole matrix, and `make test` a few cells of it.
package players_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// An output is a way to get the stream.
type output struct{ name, scheme, suffix string }

var (
	hls     = output{"hls", "http", ".m3u8"}
	llHLS   = output{"ll", "http", "/ll.m3u8"}
	httpFLV = output{"flv", "http", ".flv"}
	wsFLV   = output{"ws", "ws", ".flv"}
	rtmp    = output{"rtmp", "rtmp", ""}
	httpMP4 = output{"mp4", "http", ".mp4"}
	// The element plays MP4 from a WebSocket in two ways.
	buffered = output{"mp4", "http", ""}
	realtime = output{"realtime", "http", ""}
)

// A player is an entry of site/players.js, or of programs.
type player struct {
	name    string
	outputs []output
}

var webPlayers = []player{
	{"element", []output{buffered, realtime}},
	{"page", []output{hls, llHLS, httpFLV, wsFLV}},
	{"hls.js", []output{hls, llHLS}},
	{"hls.js-1.0", []output{hls, llHLS}},
	{"shaka", []output{hls, llHLS}},
	{"video.js", []output{hls, llHLS}},
	{"xgplayer", []output{hls, llHLS}},
	{"native", []output{hls, llHLS}},
	{"mpegts.js", []output{httpFLV, wsFLV}},
	{"flv.js", []output{httpFLV, wsFLV}},
}

// A host runs players.
type host struct {
	name    string
	players []player
	// together is how many of them about one core can play.
	together int
	// prepare does what is slow, before the broadcast begins.
	prepare func(*testing.T, *stage) launcher
}

// A launcher starts a cell's player, and returns a function that gives all that it has decoded so far.
type launcher func(cell) func() observation

var hosts = []host{
	{"Chromium", webPlayers, 7, inBrowser(rig.NewBrowser)},
	{"Firefox", webPlayers, 7, inBrowser(rig.NewFirefox)},
	// Shaka seeks before anything is buffered. WebKitGTK never finishes that seek, and may hang with all its players.
	{"WebKit", without(webPlayers, "shaka"), 6, inBrowser(rig.NewWebKit)},
	{"Linux", []player{
		{"ffmpeg", []output{hls, llHLS, httpMP4, httpFLV, rtmp}},
		{"vlc", []output{hls, llHLS, httpMP4, httpFLV, rtmp}},
		{"mpv", []output{hls, llHLS, httpMP4, httpFLV, rtmp}},
		{"gstreamer", []output{hls, llHLS, httpMP4, httpFLV, rtmp}},
		{"playbin", []output{hls}},
		{"streamlink", []output{hls, llHLS, httpFLV}},
	}, 20, asPrograms},
}

func without(players []player, name string) []player {
	return slices.DeleteFunc(slices.Clone(players), func(p player) bool { return p.name == name })
}

// A cell is one player on one output, through one scenario.
type cell struct {
	scenario     scenario
	host, player string
	output       output
}

// String returns a name such as reconnect/Firefox/hls.js/ll.
func (c cell) String() string {
	return strings.Join([]string{c.scenario.name, c.host, c.player, c.output.name}, "/")
}

// cells returns those whose names match.
func cells(scenarios []scenario, names *regexp.Regexp) (matching []cell) {
	for _, s := range scenarios {
		for _, h := range hosts {
			for _, p := range h.players {
				for _, o := range p.outputs {
					if c := (cell{s, h.name, p.name, o}); names.MatchString(c.String()) {
						matching = append(matching, c)
					}
				}
			}
		}
	}
	return matching
}
