package players_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"image"
	"image/color"
	"image/png"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

// A sink is the screen and the speaker of a program.
type sink struct {
	t          *testing.T
	dir        string
	sampleRate int

	mu   sync.Mutex
	seen observation
	// imagesRead counts the files of the images folder that are in seen.
	imagesRead int
}

func newSink(t *testing.T, sampleRate int) *sink {
	dir, err := os.MkdirTemp("", "spillway-sink") // only its owner can enter a t.TempDir
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, os.RemoveAll(dir)) })
	testkit.Check(t, os.Chmod(dir, 0o755))
	return &sink{t: t, dir: dir, sampleRate: sampleRate}
}

// video returns a file that takes YUV4MPEG2 in 4:2:0.
func (s *sink) video() string { return s.read("video", s.readVideo) }

// audio returns a file that takes 16-bit mono PCM.
func (s *sink) audio() string { return s.read("audio", s.readAudio) }

// images returns a folder that takes numbered PNG files.
func (s *sink) images() string { return filepath.Join(s.dir, "images") }

func (s *sink) pipe(name string) string {
	path := filepath.Join(s.dir, name)
	rig.Output(s.t, "mkfifo", "--mode=666", path)
	return path
}

func (s *sink) read(name string, reader func(*bufio.Reader)) string {
	path := s.pipe(name)
	pipe, err := os.OpenFile(path, os.O_RDWR, 0) // as a writer too, so that a program can close and reopen it
	testkit.Check(s.t, err)
	var reading sync.WaitGroup
	reading.Go(func() { reader(bufio.NewReader(pipe)) })
	s.t.Cleanup(func() {
		_ = pipe.Close()
		reading.Wait()
	})
	return path
}

func (s *sink) readVideo(r *bufio.Reader) {
	var width, height int
	for {
		line, err := r.ReadString('\n')
		if err != nil {
			return
		}
		if !strings.HasPrefix(line, "FRAME") {
			for field := range strings.FieldsSeq(line) { // most fields are neither
				_, _ = fmt.Sscanf(field, "W%d", &width)
				_, _ = fmt.Sscanf(field, "H%d", &height)
			}
			continue
		}
		planes := make([]byte, width*height*3/2)
		if _, err := io.ReadFull(r, planes); err != nil {
			return
		}
		s.show(&image.Gray{Pix: planes, Stride: width, Rect: image.Rect(0, 0, width, height)}, time.Now())
	}
}

func (s *sink) readImages() {
	for ; ; s.imagesRead++ {
		path := filepath.Join(s.images(), fmt.Sprintf("%08d.png", s.imagesRead+1))
		data, _ := os.ReadFile(path)
		picture, err := png.Decode(bytes.NewReader(data))
		if err != nil { // it is not written yet
			return
		}
		info, err := os.Stat(path)
		testkit.Check(s.t, err)
		s.show(picture, info.ModTime())
	}
}

func (s *sink) show(frame image.Image, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen.Pictures = append(s.seen.Pictures, picture{at.UnixMilli(), readNumber(frame), scaled})
}

// readNumber returns the number of a rig.Clip's frame, which is negative if a cell is neither black nor white.
func readNumber(frame image.Image) (number int) {
	size := frame.Bounds().Size()
	for bit := range 16 {
		switch cell := color.GrayModel.Convert(frame.At(size.X*(2*bit+1)/32, size.Y/20)).(color.Gray); {
		case cell.Y > 176:
			number |= 1 << bit
		case cell.Y > 80:
			return -1
		}
	}
	return number
}

func (s *sink) readAudio(r *bufio.Reader) {
	samples := make([]int16, s.sampleRate/10)
	for binary.Read(r, binary.LittleEndian, samples) == nil {
		if pitch := readPitch(samples, s.sampleRate); pitch > 0 {
			s.mu.Lock()
			s.seen.Sounds = append(s.seen.Sounds, sound{time.Now().UnixMilli(), pitch})
			s.mu.Unlock()
		}
	}
}

// readPitch counts the waves of a tone. It returns 0 if any part is silent.
func readPitch(samples []int16, sampleRate int) float64 {
	const loud = 1000
	waves, high, lastRise := 0, false, 0
	for i, sample := range samples {
		switch {
		case i-lastRise > 2*sampleRate/firstPitch:
			return 0
		case sample > loud && !high:
			waves, high, lastRise = waves+1, true, i
		case sample < -loud:
			high = false
		}
	}
	return float64(waves*sampleRate) / float64(len(samples))
}

func (s *sink) observation() observation {
	s.readImages()
	s.mu.Lock()
	defer s.mu.Unlock()
	return observation{Pictures: slices.Clone(s.seen.Pictures), Sounds: slices.Clone(s.seen.Sounds)}
}
