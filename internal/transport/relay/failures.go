package relay

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"spillway/internal/transport/rtsp"
)

const (
	failureLife = time.Minute
	loginRest   = 30 * time.Second
	maxFailures = 4096
)

// Failure is why an origin has lately not given a stream.
type Failure struct {
	Path string
	// Origin is the scheme and the host.
	Origin string
	Cause  error

	at    time.Time
	named bool
}

type attempt struct{ path, url string }

type failures struct {
	mu   sync.Mutex
	last map[attempt]Failure
}

func (f *failures) note(path string, origin Origin, cause error) {
	if !origin.Named && !errors.Is(cause, rtsp.ErrLogin) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.last == nil {
		f.last = map[attempt]Failure{}
	}
	maps.DeleteFunc(f.last, func(_ attempt, old Failure) bool { return time.Since(old.at) > failureLife })
	if len(f.last) < maxFailures {
		f.last[attempt{path, origin.URL}] = Failure{path, origin.shown(), cause, time.Now(), origin.Named}
	}
}

// forget is for an origin that has given the stream.
func (f *failures) forget(path string, origin Origin) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.last, attempt{path, origin.URL})
}

// keep forgets the failures of origins that their paths no longer have.
func (f *failures) keep(origins func(path string) []Origin) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.last, func(a attempt, _ Failure) bool { return indexOf(origins(a.path), a.url) < 0 })
}

// resting reports whether a camera has just refused its password. Another password is tried at once.
func (f *failures) resting(path string, origin Origin) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	last := f.last[attempt{path, origin.URL}]
	return errors.Is(last.Cause, rtsp.ErrLogin) && time.Since(last.at) < loginRest
}

// Failures lists those of the paths that the settings name and that have no source now.
func (p *Puller) Failures() []Failure {
	p.failures.mu.Lock()
	list := slices.Collect(maps.Values(p.failures.last))
	p.failures.mu.Unlock()
	list = slices.DeleteFunc(list, func(f Failure) bool {
		s := p.Hub.Find(f.Path)
		return !f.named || time.Since(f.at) > failureLife || s != nil && !s.IsOffAir()
	})
	slices.SortFunc(list, func(a, b Failure) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Origin, b.Origin))
	})
	return list
}
