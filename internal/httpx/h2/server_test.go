package h2_test

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/testing/testkit"
)

func TestGoAwayLetsRequestsFinish(t *testing.T) {
	l, begun := listen(t), make(chan struct{}, 2)
	server, ours := start(t, l, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		begun <- struct{}{}
		echo(w, r)
	})
	shutDown := make(chan error, 1)
	// The second connection comes after the first GOAWAY, and is served until its own.
	for _, dismiss := range []func(){ours.GoAway, func() { go func() { shutDown <- server.Shutdown(t.Context()) }() }} {
		p := dial(t, l.Addr().String())
		testkit.Check(t, p.begin(3))
		<-begun
		dismiss()
		for told := false; !told; {
			frame, err := p.ReadFrame()
			testkit.Check(t, err)
			var f *http2.GoAwayFrame
			if f, told = frame.(*http2.GoAwayFrame); told && (f.LastStreamID != 3 || f.ErrCode != http2.ErrCodeNo) {
				t.Errorf("GOAWAY has %v and the stream %d", f.ErrCode, f.LastStreamID)
			}
		}
		testkit.Check(t, errors.Join(p.ask(5, get...), p.WriteData(3, true, []byte("rest"))))
		p.expect("reset REFUSED_STREAM", "200")
		testkit.Check(t, p.conn.Close())
	}
	testkit.Check(t, <-shutDown)
}
