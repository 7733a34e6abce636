// Package compare runs Spillway, nginx-rtmp and the floor side by side, each on
// core 0 with the load on core 1.
package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"spillway/internal/bench"
)

// Options choose what is compared.
type Options struct {
	Spillway string        `default:"spillway" help:"The server's binary."`
	Only     string        `help:"A pattern for the lines to run, each named like: viewers spillway flv 500."`
	Runs     int           `default:"3" help:"The runs of which each figure is the median."`
	Duration time.Duration `default:"6s" help:"How long each run measures."`
	Plot     string        `placeholder:"FILE" help:"Draw CPU and latency against viewers as SVG."`
}

type job struct {
	work, server string
	load         bench.Load
}

func (j job) String() string {
	return fmt.Sprintf("%s %s %s %d", j.work, j.server, j.load.Protocol, j.load.Viewers)
}

func (j job) settings() []string {
	if j.work == "short-parts" {
		return []string{"--hls-part=200ms"}
	}
	return nil
}

func jobs() (all []job) {
	add := func(work, protocol string, publishers, viewers int, servers ...string) {
		for _, server := range servers {
			load := bench.Load{
				Protocol: protocol, Publishers: publishers, Viewers: viewers, HTTP2: server == "spillway-h2",
			}
			all = append(all, job{work, server, load})
		}
	}
	for _, viewers := range []int{10, 50, 200, 500, 1000, 3000} {
		add("viewers", "flv", 1, viewers, "floor", "spillway")
		if viewers <= 50 || viewers == 500 || viewers == 3000 {
			add("viewers", "rtmp", 1, viewers, "spillway")
		}
		if viewers == 500 || viewers == 3000 {
			add("viewers", "websocket", 1, viewers, "spillway")
		}
		if viewers <= 1000 { // it cannot keep up with more
			add("viewers", "rtmp", 1, viewers, "nginx-rtmp")
		}
	}
	for _, viewers := range []int{500, 1500} {
		add("tls", "flv", 1, viewers, "floor-tls", "spillway-tls", "spillway-h2")
		for _, protocol := range []string{"websocket", "ws-mp4", "rtmp"} {
			add("tls", protocol, 1, viewers, "spillway-tls")
		}
		add("tls", "mp4", 1, viewers, "spillway-h2")
	}
	add("tls-crowd", "ws-mp4", 1, 500, "spillway-tls")
	add("short-parts", "ll-hls", 1, 200, "spillway", "spillway-h2")
	add("hop", "flv", 1, 10, "spillway-edge")
	add("publishers", "hls", 100, 100, "spillway", "nginx-rtmp")
	add("segments", "hls", 1, 0, "spillway", "nginx-rtmp")
	add("playlists", "hls", 1, 0, "spillway", "nginx-rtmp")
	add("low-latency", "ll-hls", 1, 1000, "spillway", "spillway-h2")
	add("streams", "flv", 100, 0, "spillway")
	add("streams", "flv", 100, 1000, "spillway")
	add("sources", "flv", 100, 0, "spillway", "spillway-srt", "spillway-rtsp")
	add("source-latency", "websocket", 1, 1, "spillway", "spillway-srt", "spillway-rtsp")
	add("source-latency", "websocket", 100, 100, "spillway", "spillway-srt", "spillway-rtsp")
	add("crowd", "flv", 1, 500, "spillway")
	return all
}

// Run takes turns among the lines, so that a noisy minute touches them all alike.
func Run(ctx context.Context, o Options, progress io.Writer) ([]bench.Row, error) {
	only, err := regexp.Compile(o.Only)
	if err != nil || o.Runs < 1 {
		return nil, errors.New("--only must be a regular expression, and --runs at least 1")
	}
	chosen := slices.DeleteFunc(jobs(), func(j job) bool { return !only.MatchString(j.String()) })
	runs := make([][]bench.Row, len(chosen))
	for round := range o.Runs {
		for i, j := range chosen {
			_, _ = fmt.Fprintf(progress, "run %d of %d: %v\n", round+1, o.Runs, j)
			row, err := o.once(ctx, j)
			if err != nil {
				return nil, fmt.Errorf("%v: %w", j, err)
			}
			runs[i] = append(runs[i], row)
		}
	}
	rows := make([]bench.Row, len(chosen))
	for i := range rows {
		rows[i] = median(runs[i])
	}
	return rows, nil
}

func (o Options) once(ctx context.Context, j job) (bench.Row, error) {
	row := bench.Row{Work: j.work, Server: j.server}
	s, err := newServer()
	defer s.stop()
	if err == nil {
		err = o.start(ctx, s, j)
	}
	if err != nil {
		return row, err
	}
	load := j.load
	load.Publish, load.PID, load.Insecure = cmp.Or(s.source, "rtmp://"+s.rtmp)+"/live", s.cmd.Process.Pid, true
	// The preroll fills the HLS window, so that memory grows only by the viewers.
	load.Bitrate, load.Duration, load.Preroll = 2_500_000, o.Duration, 40*time.Second
	if load.Watch = s.watch; load.Protocol != "rtmp" {
		load.Watch = cmp.Or(s.watch, "http://"+s.http+"/live")
	}
	switch j.work {
	case "crowd":
		load.Crowd, load.CrowdTime = 1000, time.Second
	case "sources", "source-latency":
		load.Preroll = 0 // only RTMP can take one
	case "tls-crowd":
		load.Crowd, load.CrowdTime = 1000, 2*time.Second
	case "segments", "playlists":
		return o.underWrk(ctx, row, load)
	}
	row.Result, err = bench.Run(ctx, load, io.Discard)
	return row, err
}

var (
	lastURI = regexp.MustCompile(`(?m)^([^#\n].*)\n*\z`)
	wrkRate = regexp.MustCompile(`Requests/sec:\s+([\d.]+)`)
)

// newest follows a playlist's last URI.
func newest(from string) (string, error) {
	response, err := http.Get(from)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	m := lastURI.FindSubmatch(text)
	if err != nil || m == nil || response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s is not a playlist", from)
	}
	var u *url.URL
	if u, err = response.Request.URL.Parse(string(m[1])); err != nil {
		return "", err
	}
	return u.String(), nil
}

func (o Options) underWrk(ctx context.Context, row bench.Row, load bench.Load) (_ bench.Row, err error) {
	published := make(chan error, 1)
	go func() {
		var err error
		row.Result, err = bench.Run(ctx, load, io.Discard)
		published <- err
	}()
	time.Sleep(2500 * time.Millisecond) // until it measures
	playlist := load.Watch + "/bench0.m3u8"
	target, err := newest(playlist)
	if strings.HasSuffix(target, ".m3u8") {
		playlist = target
		target, err = newest(playlist)
	}
	if row.Work == "playlists" {
		target = playlist
	}
	var out []byte
	if err == nil {
		out, err = exec.CommandContext(ctx, "wrk", "-t1", "-c50",
			fmt.Sprintf("-d%.0f", load.Duration.Seconds()), target).Output()
	}
	err = errors.Join(err, <-published)
	if m := wrkRate.FindSubmatch(out); m != nil && !strings.Contains(string(out), "Non-2xx") {
		row.Requests, _ = strconv.ParseFloat(string(m[1]), 64) // the pattern allows only a number
	}
	row.Passed = row.Requests > 0
	return row, err
}

// median passes only if every run did.
func median(runs []bench.Row) bench.Row {
	of := func(figure func(bench.Row) float64) float64 {
		values := make([]float64, len(runs))
		for i, r := range runs {
			values[i] = figure(r)
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	row := runs[0]
	row.Passed = !slices.ContainsFunc(runs, func(r bench.Row) bool { return !r.Passed })
	row.Delivered = of(func(r bench.Row) float64 { return r.Delivered })
	row.LatencyP50 = of(func(r bench.Row) float64 { return r.LatencyP50 })
	row.LatencyP99 = of(func(r bench.Row) float64 { return r.LatencyP99 })
	row.LatencyMax = of(func(r bench.Row) float64 { return r.LatencyMax })
	row.JoinMax = of(func(r bench.Row) float64 { return r.JoinMax })
	row.GapMax = of(func(r bench.Row) float64 { return r.GapMax })
	row.CPU = of(func(r bench.Row) float64 { return r.CPU })
	row.Memory = int64(of(func(r bench.Row) float64 { return float64(r.Memory) }))
	row.BytesPerViewer = of(func(r bench.Row) float64 { return r.BytesPerViewer })
	row.Requests = of(func(r bench.Row) float64 { return r.Requests })
	return row
}
