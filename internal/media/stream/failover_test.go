package stream_test

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"spillway/internal/media/stream"
	"spillway/internal/testing/hlscheck"
	"spillway/remux/flv"
)

func TestTakeover(t *testing.T) {
	simulate(t, func(w *world) {
		old := w.connect(stream.Primary)
		w.pass(3 * time.Second)
		_, err := w.dial(stream.Primary)
		w.require(errors.Is(err, stream.ErrBusy), "a newcomer got %v while the first was healthy", err)

		old.silent = true
		w.pass(time.Second)
		asked := time.Now()
		newcomer := w.connect(stream.Primary)
		w.require(time.Since(asked) == time.Second-step, "the newcomer waited for %v, not for the rest of 2 s",
			time.Since(asked))
		w.require(old.expelled == nil, "before the newcomer's first keyframe, the old one was told %v", old.expelled)
		w.pass(5 * step)
		w.require(errors.Is(old.expelled, stream.ErrReplaced), "the old one was told %v", old.expelled)
		old.silent = false
		w.pass(time.Second)
		w.disconnect(old)
		w.pass(time.Minute)
		w.wantOnAir(newcomer)
		w.wantEvent("stream.source_changed primary: the primary left: replaced by a new publisher")
	})
}

func TestAPublisherThatOnlyHiccupsKeepsItsPlace(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.connect(stream.Primary)
		w.pass(3 * time.Second)
		time.Sleep(time.Second)
		answer := make(chan error, 1)
		go func() {
			_, err := w.dial(stream.Primary)
			answer <- err
		}()
		time.Sleep(800 * time.Millisecond)
		w.pass(time.Second)
		w.require(errors.Is(<-answer, stream.ErrBusy), "the newcomer was not refused")
		w.wantOnAir(first)
	})
}

func TestAPullYieldsToAPublisherAtItsFirstKeyframe(t *testing.T) {
	simulate(t, func(w *world) {
		w.kind = stream.Device
		camera := w.connect(stream.Primary)
		w.pass(time.Second)
		w.require(!w.hub.Find(cam).HasPublisher(), "a pull counts as a publisher")
		w.kind = stream.Publisher
		viewer, publisher := w.watch(), w.connect(stream.Primary)
		publisher.silent = true
		w.pass(3 * time.Second)
		publisher.silent, publisher.keyless = false, true
		w.pass(time.Second)
		w.wantOnAir(camera)
		w.require(camera.expelled == nil && viewer.videoFrames == 125, "%v; %+v", camera.expelled, viewer)
		publisher.keyless = false
		w.pass(keyEvery)
		w.wantOnAir(publisher)
		w.kind = stream.Device
		_, err := w.dial(stream.Primary)
		w.require(errors.Is(camera.expelled, stream.ErrReplaced) && errors.Is(err, stream.ErrBusy),
			"the pull was told %v, and then %v", camera.expelled, err)
		w.require(w.out.hole <= 2*step && viewer.ended == nil, "a hole of %v; %+v", w.out.hole, viewer)
	})
}

func TestANewcomerThatSendsNothingKeepsNoPullOffAir(t *testing.T) {
	simulate(t, func(w *world) {
		w.connect(stream.Primary).silent = true
		w.kind = stream.Device
		camera := w.connect(stream.Primary)
		w.pass(time.Second)
		w.wantOnAir(camera)
		w.pass(time.Minute)
		w.require(camera.expelled == nil && w.out.changes == 1, "%v, and %d changes", camera.expelled, w.out.changes)
	})
}

func TestANewcomerWithOnlyAudioTakesOver(t *testing.T) {
	simulate(t, func(w *world) {
		w.kind = stream.Device
		camera := w.connect(stream.Primary)
		w.pass(time.Second)
		w.kind = stream.Publisher
		radio := w.connect(stream.Primary)
		radio.silent = true
		radio.WriteTag(flv.Tag{Type: flv.TagAudio, Body: bytes.Clone(audioConfig[48000])})
		for i := range 250 {
			radio.audioFrame(time.Duration(i) * 1024 * time.Second / 48000)
			if i%2 == 0 {
				w.pass(step)
			}
		}
		w.wantOnAir(radio)
		w.require(errors.Is(camera.expelled, stream.ErrReplaced), "the pull was told %v", camera.expelled)
	})
}

func TestStandby(t *testing.T) {
	simulate(t, func(w *world) {
		backup := w.connect(stream.Backup)
		w.pass(3 * time.Second)
		w.wantOnAir(backup)
		viewer, primary := w.watch(), w.connect(stream.Primary)
		w.pass(5 * time.Second)
		w.wantOnAir(backup)
		w.pass(keyEvery)
		w.wantOnAir(primary)
		w.wantEvent("stream.source_changed primary: the primary has been steady for 5s")

		primary.silent = true
		w.pass(1900 * time.Millisecond)
		w.wantOnAir(primary)
		w.pass(400 * time.Millisecond)
		w.wantOnAir(backup)
		w.wantEvent("stream.source_changed backup: the primary sent nothing for 2s")

		for range 10 { // it flaps
			primary.silent = false
			w.pass(4800 * time.Millisecond)
			primary.silent = true
			w.pass(2100 * time.Millisecond)
		}
		w.require(w.out.changes == 3, "a flapping primary changed the video: %q", w.events)

		primary.silent, backup.silent = false, true
		w.pass(2300 * time.Millisecond)
		w.wantEvent("stream.source_changed primary: the backup sent nothing for 2s")
		backup.silent = false
		w.pass(time.Second)
		w.disconnect(primary)
		w.pass(keyEvery + step)
		w.wantEvent("stream.source_changed backup: the primary left: closed")
		w.require(viewer.ended == nil && viewer.fault == "", "the viewer: %+v", viewer)
	})
}

func TestAPrimaryWithNoKeyframeDoesNotKeepTheBackupOff(t *testing.T) {
	simulate(t, func(w *world) {
		w.connect(stream.Primary).keyless = true
		backup := w.connect(stream.Backup)
		w.pass(time.Second)
		w.wantOnAir(backup)
	})
}

func TestAStandbyWhoseAudioChangedComesOnWithoutAHole(t *testing.T) {
	simulate(t, func(w *world) {
		primary, backup := w.connect(stream.Primary), w.connect(stream.Backup)
		w.pass(2500 * time.Millisecond)
		backup.WriteTag(flv.Tag{Type: flv.TagAudio, Timestamp: backup.stamp(backup.at),
			Body: []byte{0xaf, 0, 0x12, 0x08}}) // mono
		w.pass(time.Second)
		w.disconnect(primary)
		w.pass(time.Second)
		w.wantOnAir(backup)
		w.require(w.out.hole <= 2*step, "the video has a hole of %v", w.out.hole)
	})
}

func TestSilenceFillsOnlyTheHoleThatReorderingLeaves(t *testing.T) {
	for _, reorder := range []time.Duration{0, 3 * step} {
		simulate(t, func(w *world) {
			for range 3 {
				e := w.connect(stream.Primary)
				e.reorder = reorder
				w.pass(time.Second)
				w.disconnect(e)
			}
			w.require(w.out.audioHole <= step+step/2 && (w.out.silences > 0) == (reorder > 0), "reordered by %v: %+v",
				reorder, w.out)
		})
	}
}

func TestPin(t *testing.T) {
	simulate(t, func(w *world) {
		primary := w.connect(stream.Primary)
		s := primary.Stream()
		w.require(s.Pin(stream.Backup) != nil, "an absent backup was pinned")
		backup := w.connect(stream.Backup)
		w.pass(time.Second)
		w.require(s.Pin(stream.Backup) == nil, "the backup could not be pinned")
		w.pass(keyEvery)
		w.wantEvent("stream.source_changed backup: an operator chose it")
		w.pass(time.Minute)
		w.wantOnAir(backup)
		w.require(s.Pin("") == nil, "the pin could not be undone")
		w.pass(keyEvery + step)
		w.wantOnAir(primary)
	})
}

func TestAThousandChangesOfSource(t *testing.T) {
	simulate(t, func(w *world) {
		onAir := w.connect(stream.Primary)
		w.pass(5 * time.Second)
		viewer := w.watch()
		vary := func(role stream.Role) *encoder {
			e := w.connect(role)
			e.rate, e.reorder, e.zero = []int{44100,
				48000}[e.id%2], time.Duration(e.id%3)*step, uint32(e.id%5)*0x3FFFFF00
			return e
		}
		var early int64
		for round := range 250 {
			w.disconnect(onAir) // a reconnect
			onAir = vary(stream.Primary)
			w.pass(time.Second + time.Duration(round%7)*step)
			onAir.silent = true // a takeover
			w.pass(time.Second)
			old := onAir
			onAir = vary(stream.Primary)
			w.disconnect(old)
			w.pass(time.Second)
			backup := vary(stream.Backup)
			onAir.silent = true // a failover
			w.pass(2400 * time.Millisecond)
			onAir.silent = false // a failback
			w.pass(7200 * time.Millisecond)
			w.disconnect(backup)
			w.playlist("main")
			w.playlist("main-ll")
			if w.checker, w.events = (hlscheck.Checker{}), nil; round == 25 {
				early = heap()
			}
		}
		w.require(onAir.Stream().Status().SourceChanges == 1000, "%d changes", onAir.Stream().Status().SourceChanges)
		w.require(w.out.hole <= 4*step, "the video has a hole of %v", w.out.hole)
		w.require(viewer.ended == nil && viewer.fault == "" && viewer.videoFrames > 60_000, "the viewer: %+v", viewer)
		w.require(heap()-early < 512<<10, "the heap grew by %d bytes", heap()-early)
	})
}

// The judge sees that frames come from one source at a time, in sync, on a rising timeline.
func TestAnyOrderOfEvents(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := newWorld(t)
			defer w.close()
			w.run()
			w.settings.Grace = time.Hour
			w.connect(rapid.SampledFrom([]stream.Role{stream.Primary, stream.Backup}).Draw(t, "first"))
			w.pass(4 * time.Second)
			viewer := w.watch()
			pick := func(t *rapid.T) *encoder {
				if len(w.encoders) == 0 {
					t.Skip("nobody is connected") // which makes rapid draw another action
				}
				return w.encoders[rapid.IntRange(0, len(w.encoders)-1).Draw(t, "encoder")]
			}
			t.Repeat(map[string]func(*rapid.T){
				"connect": func(t *rapid.T) {
					e, err := w.dial(rapid.SampledFrom([]stream.Role{stream.Primary, stream.Backup}).Draw(t, "role"))
					w.require(err == nil || errors.Is(err, stream.ErrBusy), "%v", err)
					if err == nil {
						e.rate, e.zero = rapid.SampledFrom([]int{44100, 48000, 0}).Draw(t,
							"rate"), rapid.Uint32().Draw(t, "zero")
						e.reorder = time.Duration(rapid.IntRange(0, 3).Draw(t, "reorder")) * step
						w.encoders = append(w.encoders, e)
					}
				},
				"media": func(t *rapid.T) { w.pass(time.Duration(rapid.IntRange(1, 150).Draw(t, "frames")) * step) },
				"silence": func(t *rapid.T) {
					e := pick(t)
					e.silent = !e.silent
				},
				"close": func(t *rapid.T) { w.disconnect(pick(t)) },
				"": func(*rapid.T) {
					synctest.Wait()
					w.playlist("main")
					w.playlist("main-ll")
					sources := w.hub.Find(cam).Status().Sources
					w.require(len(sources) < 2 || !sources[0].OnAir || !sources[1].OnAir, "both sources are on air")
					w.require(w.out.fault == "" && viewer.fault == "" && viewer.ended == nil, "%s; the viewer: %+v",
						w.out.fault, viewer)
				},
			})
			w.pass(8 * time.Second) // now the best source that is sending must be on air
			for _, source := range w.hub.Find(cam).Status().Sources {
				if source.Sending {
					w.require(source.OnAir, "the %s is sending, but is not on air: %q", source.Role, w.events)
					break
				}
			}
		})
	})
}
