package record

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"spillway/internal/config"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/stream"
	"spillway/internal/testing/everyformat"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

// storedFile is cut into the units that an edit works on.
type storedFile struct {
	name  string
	units [][]byte
}

func openQuietly(t testing.TB, dir string) *Store {
	settings := &config.Config{Rule: config.Rule{Record: "always", RecordRollTime: time.Second}}
	s, err := Open(dir, func() *config.Config { return settings }, slog.New(slog.DiscardHandler))
	testkit.Check(t, err)
	return s
}

// recordClip returns the files that the recorder makes of a real encoder's clip.
func recordClip(t testing.TB, name string) (files []storedFile) {
	dir := t.TempDir()
	s := openQuietly(t, dir)
	output, source := new(stream.Distributor), stream.SourceInfo{Since: time.Now()}
	s.Output(cam, output).Reconcile(&source)
	output.OnAir(source)
	normaliser, reader := remux.Normaliser{Sink: output}, new(flvsource.Reader)
	for _, tag := range everyformat.FLVTags(t, name, 1600) {
		for _, p := range reader.Read(tag).Packets {
			normaliser.Write(p)
		}
	}
	output.End(stream.ErrOver)
	testkit.Check(t, s.Close())
	paths, _ := filepath.Glob(filepath.Join(dir, cam, "*", "*"))
	for _, path := range paths {
		data, err := os.ReadFile(path)
		testkit.Check(t, err)
		file := storedFile{name: strings.TrimPrefix(path, dir), units: slices.Collect(slices.Chunk(data, markSize))}
		if filepath.Ext(path) == ".flv" {
			file.units = [][]byte{data[:flv.HeaderSize]}
			for r := bytes.NewReader(data[flv.HeaderSize:]); r.Len() > 0; {
				tag, err := flv.ReadTag(r)
				testkit.Check(t, err)
				file.units = append(file.units, flv.AppendTag(nil, tag))
			}
		}
		files = append(files, file)
	}
	return files
}

// FuzzRecordingOnDisk damages some of a recording's media, indexes and lists of tags, and then reads it in every way.
func FuzzRecordingOnDisk(f *testing.F) {
	var recordings [][]storedFile
	for i, name := range everyformat.FLVClips {
		recordings = append(recordings, recordClip(f, name))
		f.Add(uint8(i), uint8(0), []byte(nil))
		for n, script := range everyformat.Scripts(18) {
			f.Add(uint8(i), uint8(1<<(n%6)), script)
		}
	}
	f.Fuzz(func(t *testing.T, which, damaged uint8, script []byte) {
		dir := t.TempDir()
		for i, file := range recordings[int(which)%len(recordings)] {
			if damaged>>i&1 != 0 {
				file.units = everyformat.Mutate(file.units, script)
			}
			testkit.Check(t, os.MkdirAll(filepath.Dir(dir+file.name), 0o755))
			testkit.Check(t, os.WriteFile(dir+file.name, bytes.Join(file.units, nil), 0o644))
		}
		s := openQuietly(t, dir)
		defer s.Close()
		s.repairAll(nil)
		s.List()
		r, err := s.Find(cam, "")
		if err == nil {
			err = readInEveryWay(r)
		}
		if err != nil && damaged == 0 {
			t.Errorf("an undamaged recording cannot be read: %v", err)
		}
	})
}

func readInEveryWay(r *Recording) (problem error) {
	const maxMP4 = 8 << 20
	middle := r.Length() / 2
	r.Metadata(r.KeyAfter(middle))
	problem = r.Play(r.KeyBefore(middle), func(flv.Tag) error { return nil })
	archive, playlist := r.Archive(0), httptest.NewRecorder()
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	archive.ServePlaylist(playlist, request, "")
	endsWord := func(r rune) bool { return r == '\n' || r == '"' }
	for word := range strings.FieldsFuncSeq(playlist.Body.String(), endsWord) {
		if name, isObject := strings.CutPrefix(word, r.ID+"/"); isObject {
			answer := httptest.NewRecorder()
			if archive.ServeObject(answer, request, name, ""); answer.Code != http.StatusOK {
				problem = errors.New(answer.Body.String())
			}
		}
	}
	for _, start := range []time.Duration{0, middle} {
		clip, err := r.Clip(start, 0)
		if err != nil {
			return err
		}
		file, err := clip.MP4()
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, io.LimitReader(file, maxMP4))
		problem = errors.Join(problem, err, file.Close())
	}
	return problem
}
