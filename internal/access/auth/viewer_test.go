package auth

import (
	"errors"
	"runtime"
	"testing"
	"weak"

	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

func TestClosingAViewerFreesItsPlaceAndEndsItsRights(t *testing.T) {
	g := newGate(&config.Config{Server: config.Server{MaxViewers: 1}, Rule: config.Rule{RecordingsPublic: true}})
	r := Request{Path: "live/cam"}
	first, err := g.Play(t.Context(), r)
	testkit.Check(t, err)
	if second, err := g.Play(t.Context(), r); second != nil || err == nil {
		t.Fatal("a second viewer got past the limit")
	}
	first.Close()
	_, err = g.Play(t.Context(), r)
	testkit.Check(t, err)
	if first.Close(); g.clients.Len() != 1 {
		t.Error("closing twice freed another's place")
	}
	_, live := first.Stream(t.Context())
	_, recorded := first.Recording(t.Context(), Selector{Newest: true})
	_, remote := first.Remote(t.Context())
	for _, err := range []error{live, recorded, remote} {
		if !errors.Is(err, errClosed) {
			t.Errorf("a closed viewer got %v", err)
		}
	}
}

func TestARequestForAnAbsentStreamTakesNoPlace(t *testing.T) {
	g := newGate(&config.Config{Server: config.Server{MaxViewers: 1}})
	v, err := g.Play(t.Context(), Request{Path: "live/cam", Presence: Joining})
	testkit.Check(t, err)
	if _, err := v.Stream(t.Context()); !errors.Is(err, stream.ErrAbsent) || g.clients.Len() != 0 {
		t.Errorf("it got %v, and %d clients are listed", err, g.clients.Len())
	}
}

func TestAViewersCloseKeepsNoRequestAlive(t *testing.T) {
	g := newGate(new(config.Config))
	v, err := g.Play(t.Context(), Request{Path: "live/cam"})
	testkit.Check(t, err)
	request := weak.Make(&v.request)
	leave := v.Close
	if runtime.GC(); request.Value() != nil {
		t.Error("the request is still held")
	}
	leave()
}
