package server

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

// BenchmarkRequestWithRules fetches a playlist of a stream whose rule is the last of so many exact ones.
func BenchmarkRequestWithRules(b *testing.B) {
	for _, count := range []int{10, 100_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			began := time.Now()
			s := startWithRules(b, count)
			startup := time.Since(began)
			client := &http.Client{Transport: &http.Transport{}}
			defer client.CloseIdleConnections()
			fetch := func() bool {
				response, err := client.Get("http://" + s.Addresses["http"] + "/live/demo/_hls/main.m3u8")
				testkit.Check(b, err)
				defer response.Body.Close()
				_, err = io.Copy(io.Discard, response.Body)
				return err == nil && response.StatusCode == http.StatusOK
			}
			testkit.Eventually(b, "the demo has a playlist", fetch)
			runtime.GC() // of what reading the file has left
			for b.Loop() {
				if !fetch() {
					b.Fatal("the playlist was refused")
				}
			}
			b.ReportMetric(float64(startup.Microseconds())/float64(count), "start-µs/rule")
		})
	}
}

func startWithRules(b *testing.B, count int) *Server {
	var text strings.Builder
	text.WriteString("demo: true\nrtmp: off\nadmin: off\nhttp: 127.0.0.1:0\nvariants: [_hi, _mid, _low]\npaths:\n")
	for i := range count - 1 {
		fmt.Fprintf(&text, "- match: live/%d\n  publish-key: %[1]d\n", i)
	}
	text.WriteString("- match: live/demo\n")
	source := config.Source{File: filepath.Join(b.TempDir(), "spillway.yaml")}
	testkit.Check(b, os.WriteFile(source.File, []byte(text.String()), 0o600))
	reading, err := source.Read()
	testkit.Check(b, err)
	s, err := Start(Options{Reading: reading, Log: slog.New(slog.DiscardHandler), Level: new(slog.LevelVar)})
	testkit.Check(b, err)
	b.Cleanup(s.Stop)
	return s
}
