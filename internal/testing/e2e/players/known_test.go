package players_test

import (
	"regexp"
	"slices"
	"testing"
)

// A knownFault is the player's own, and the server has no harmless way around it.
type knownFault struct {
	// cells is a regular expression for whole names.
	cells  string
	faults []fault
	cause  string
}

var knownFaults = []knownFault{
	{`.*/Firefox/native/.*`, []fault{unsupported}, "Firefox has no HLS of its own"},
	{`.*/xgplayer/ll`, []fault{noStart, stops}, "xgplayer-hls declares only the video codec for muxed fMP4 if the " +
		"playlist has CODECS, and guesses _HLS_msn and _HLS_part from the hyphens in the preload hint's URI"},
	{`.*/hls\.js-1\.0/ll`, []fault{stops, freezes, skips, mute}, "hls.js 1.0 may go on to the next segment before " +
		"it has loaded all parts of the last, and does not jump the hole"},
	{`.*/video\.js/ll`, []fault{skips}, "video.js leaves out parts, and then seeks over the holes"},
	{`.*/WebKit/(mpegts|flv)\.js/.*`, []fault{hangs, noStart, stops, freezes, skips}, "WebKitGTK recovers late or " +
		"never when its buffer runs dry or it seeks, and these play at the very end of the buffer"},
	{`(reconnect|resolution)/WebKit/page/(flv|ws)`, []fault{freezes, skips}, "the same, once an outage has drained it"},
	{`resolution/WebKit/xgplayer/hls`, []fault{stops}, "it needs SourceBuffer.changeType, which WebKitGTK lacks"},
	{`(resolution|new-audio|surround)/Linux/vlc/ll`, []fault{stops},
		"after a discontinuity VLC restarts its MP4 demuxer without an initialisation section"},
	{`video-pause/.*/video\.js/hls`, []fault{skips}, "video.js drops the video of a segment that has no keyframe"},
	{`video-pause/.*/shaka/.*`, []fault{stops, skips}, "Shaka resets its SourceBuffer where timestamps are 1 ms off " +
		"the playlist's, and the browser then drops the video until a keyframe"},

	// Audio that nothing announced.
	{`new-audio/.*/(mpegts|flv)\.js/.*`, []fault{stops}, "they cannot add a track, so the server ends the response"},
	{`new-audio/Linux/.*/mp4`, []fault{stops}, "a file has one init section, so the server ends the response"},
	{`new-audio/Linux/streamlink/flv`, []fault{stops}, "it calls itself a browser, so the server ends the response"},
	{`new-audio/.*/(hls\.js.*|shaka|video\.js|xgplayer|native)/.*`, []fault{stops, mute},
		"a MediaSource cannot gain a track once it plays, and these do not make a new one"},
	{`new-audio/.*/page/.*`, []fault{freezes, skips}, "the page has to start its player again"},
	{`new-audio/Linux/(ffmpeg|mpv|streamlink)/(hls|flv|rtmp)|new-audio/Linux/(vlc/(flv|rtmp)|gstreamer/hls)`,
		[]fault{mute}, "they choose their tracks once, at the start"},
	{`new-audio/Linux/(ffmpeg|mpv|streamlink)/ll`, []fault{garbles},
		"libavformat skips a second initialisation section, and takes the new track's samples for video"},
	{`new-audio/Linux/gstreamer/ll`, []fault{stops}, "playbin3 stalls at an initialisation section with another track"},

	// The formats of audio.
	{`ac3/.*/shaka/.*`, []fault{noStart}, "Shaka drops the variants without audio before it asks what it can decode"},
	{`surround/Linux/.*/mp4`, []fault{stops}, "a file has one init section, so the server ends the response"},
	{`surround/Linux/(ffmpeg|mpv|streamlink)/ll`, []fault{garbles}, "libavformat skips a second EXT-X-MAP"},
	{`surround/Linux/vlc/(flv|rtmp)`, []fault{skips}, "VLC keeps the first AAC configuration, and is mute in 5.1"},
}

// excuse returns the known fault that explains a verdict, or nil.
func excuse(c cell, v verdict) *knownFault {
	for i, known := range knownFaults {
		if slices.Contains(known.faults, v.fault) && regexp.MustCompile("^("+known.cells+")$").MatchString(c.String()) {
			return &knownFaults[i]
		}
	}
	return nil
}

func isUnexpected(c cell, v verdict) bool { return v.fault != "" && excuse(c, v) == nil }

// check fails the test on a fault that is not a known one.
func check(t *testing.T, c cell, v verdict) {
	t.Helper()
	if isUnexpected(c, v) {
		t.Errorf("%s: %s: %s\n%s", c, v.fault, v.detail, v.log)
	} else if v.fault != "" {
		t.Logf("%s: %s: %s. This is known: %s", c, v.fault, v.detail, excuse(c, v).cause)
	}
}
