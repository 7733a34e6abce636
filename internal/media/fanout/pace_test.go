package fanout

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

func TestPublishersAreBatchedOnlyWhereNobodyWaits(t *testing.T) {
	s := NewBroadcast(new(stream.Distributor), NewPool())
	many := int64(fewPublishers*len(s.pool.writers) + 1)
	for _, c := range []struct {
		publishers, watching, ofEachWriter int64
		want                               time.Duration
	}{
		{1, 0, 0, 0}, {1, 1, 1000, 0},
		{many, 0, 0, DefaultBatchDelay}, {many, 1, 1, 0}, {many, 1, 1000, DefaultBatchDelay},
	} {
		s.pool.publishers.Store(c.publishers)
		s.viewers.Store(c.watching)
		s.pool.writers[0].viewers.Store(c.ofEachWriter)
		if got := s.readPeriod(); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

// Each small piece is sent only once the last was read, so one that woke nobody would hang the test.
func TestBatchedReadsLoseNothing(t *testing.T) {
	s := NewBroadcast(new(stream.Distributor), NewPool())
	s.pool.SetBatchDelay(2 * time.Millisecond)
	s.pool.publishers.Store(1000)
	ours, theirs := TCP(t)
	conn := NewConn(ours)
	defer conn.Close()
	defer conn.Feeds(s)()
	sent := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	read := make(chan struct{})
	go func() {
		defer theirs.Close()
		for piece := range slices.Chunk(sent[:2000], 100) {
			_, _ = theirs.Write(piece)
			<-read
		}
		_, _ = theirs.Write(sent[2000:])
	}()
	got := make([]byte, 2000)
	for piece := range slices.Chunk(got, 100) {
		_, err := io.ReadFull(conn, piece)
		testkit.Check(t, err)
		read <- struct{}{}
	}
	rest, err := io.ReadAll(conn)
	if testkit.Check(t, err); !bytes.Equal(append(got, rest...), sent) {
		t.Errorf("%d bytes came, and differ from the %d sent", len(got)+len(rest), len(sent))
	}
}
