package players_test

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
)

// programs start a player that writes what it decodes to a sink, and return its processes.
var programs = map[string]func(t *testing.T, url string, to *sink) []*rig.Process{
	"ffmpeg": func(t *testing.T, url string, to *sink) []*rig.Process {
		return []*rig.Process{ffmpeg(t, url, to)}
	},
	"vlc": func(t *testing.T, url string, to *sink) []*rig.Process {
		var user []string
		if os.Geteuid() == 0 { // VLC does not run as root
			user = []string{"setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"}
		}
		return []*rig.Process{rig.Run(t, slices.Concat([]string{"HOME=" + to.dir}, user, []string{
			"vlc", "--intf=dummy", "--no-dbus", "--no-osd", "--avcodec-hw=none", "--play-and-exit",
			"--vout=yuv", "--yuv-yuv4mpeg2", "--yuv-chroma=I420", "--yuv-file=" + to.video(),
			"--aout=afile", "--no-audiofile-wav", "--audiofile-format=s16", "--audiofile-channels=1",
			"--audiofile-file=" + to.audio(), url,
		})...)}
	},
	"mpv": func(t *testing.T, url string, to *sink) []*rig.Process {
		return []*rig.Process{rig.Run(t, "mpv", "--no-config", "--msg-level=all=warn", "--load-scripts=no", "--ytdl=no",
			"--osc=no", "--vo=image", "--vo-image-format=png", "--vo-image-png-compression=0",
			"--vo-image-outdir="+to.images(), "--ao=pcm", "--ao-pcm-waveheader=no", "--audio-format=s16",
			"--audio-channels=mono", "--ao-pcm-file="+to.audio(), url)}
	},
	"gstreamer": gstreamer("playbin3"),
	"playbin":   gstreamer("playbin"), // which has the older HLS demuxer
	// Streamlink only fetches, and hands the bytes to a player.
	"streamlink": func(t *testing.T, url string, to *sink) []*rig.Process {
		plugin, pipe := "httpstream://", to.pipe("stream")
		if strings.Contains(url, ".m3u8") {
			plugin = "hls://"
		}
		return []*rig.Process{
			rig.Run(t, "streamlink", "--force", "--output", pipe, plugin+url, "best"), ffmpeg(t, pipe, to),
		}
	},
}

func gstreamer(element string) func(*testing.T, string, *sink) []*rig.Process {
	return func(t *testing.T, url string, to *sink) []*rig.Process {
		const file = "filesink sync=true buffer-mode=unbuffered location="
		return []*rig.Process{rig.Run(t, "GST_DEBUG=libav:1", "gst-launch-1.0", "--quiet", element, "uri="+url,
			"video-sink=videoconvert ! videoscale ! video/x-raw,format=I420,width=128,height=72 ! y4menc ! "+
				file+to.video(),
			"audio-sink=audioconvert ! audio/x-raw,format=S16LE,channels=1 ! "+file+to.audio())}
	}
}

// ffmpeg makes one output, so that it plays on where it has found no audio.
func ffmpeg(t *testing.T, input string, to *sink) *rig.Process {
	outputs := fmt.Sprintf("[select=v:f=yuv4mpegpipe:flush_packets=1]%s|"+
		"[select=a:f=s16le:flush_packets=1:onfail=ignore]%s", to.video(), to.audio())
	return rig.Run(t, "ffmpeg", "-nostdin", "-v", "warning", "-threads", "1", "-i", input,
		"-map", "0:v:0", "-map", "0:a:0?", "-fps_mode", "passthrough", "-c:v", "wrapped_avframe",
		"-c:a", "pcm_s16le", "-ac", "1", "-max_interleave_delta", "100000", "-f", "tee", outputs)
}

// decoderError matches what libavcodec's decoders, which all of these programs use, say of broken data.
var decoderError = regexp.MustCompile(`(?im)^.*(error while decoding|decode_slice_header error|concealing \d+|` +
	`non-existing [SP]PS|invalid NAL unit|error decoding|decoding error).*$`)

func asPrograms(t *testing.T, s *stage) launcher {
	return func(c cell) func() observation {
		to := newSink(t, c.scenario.sampleRate())
		processes := programs[c.player](t, s.url(c.output, false), to)
		return func() observation {
			o := to.observation()
			o.inBursts = c.player != "vlc" && c.player != "gstreamer" && (c.output == hls || c.output == llHLS)
			for _, p := range processes {
				o.Log += p.Stdout() + p.Stderr()
			}
			o.Errors = append(o.Errors, decoderError.FindAllString(o.Log, -1)...)
			return o
		}
	}
}
