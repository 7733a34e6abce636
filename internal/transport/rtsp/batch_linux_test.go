package rtsp

import (
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"spillway/internal/testing/testkit"
)

// connectMany returns both ends of one connection more than are read at once.
func connectMany(t *testing.T, b *batcher) (ours []*batchedConn, cameras []*net.TCPConn) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testkit.Check(t, err)
	defer l.Close()
	for range fewCameras + 1 {
		c, err := net.Dial("tcp", l.Addr().String())
		testkit.Check(t, err)
		camera, err := l.AcceptTCP()
		testkit.Check(t, err)
		wrapped := b.wrap(c).(*batchedConn)
		t.Cleanup(func() {
			_ = wrapped.Close()
			_ = camera.Close()
		})
		ours = append(ours, wrapped)
		cameras = append(cameras, camera)
	}
	return ours, cameras
}

// exchange fails unless bytes pass both ways, and reports whether the socket is then detached.
func exchange(t *testing.T, c *batchedConn, camera net.Conn) (detached bool) {
	got := make([]byte, 5, 100)
	for _, ends := range [][2]net.Conn{{camera, c}, {c, camera}} {
		_, err := io.WriteString(ends[0], "hello")
		testkit.Check(t, err)
		if n, err := io.ReadAtLeast(ends[1], got[:cap(got)], len(got)); err != nil || string(got[:n]) != "hello" {
			t.Fatalf("%q came, and %v", got[:n], err)
		}
	}
	return c.attached == nil
}

func TestOnlyManyConnectionsAreReadOnTheTick(t *testing.T) {
	var b batcher
	ours, cameras := connectMany(t, &b)
	busy := exchange(t, ours[0], cameras[0])
	b.disabled.Store(true)
	disabled := exchange(t, ours[0], cameras[0])
	b.disabled.Store(false)
	again := exchange(t, ours[0], cameras[0])
	testkit.Check(t, ours[1].Close())
	if few := exchange(t, ours[0], cameras[0]); !busy || disabled || !again || few {
		t.Errorf("detached with many: %t, if disabled: %t, then: %t, and with few: %t", busy, disabled, again, few)
	}
}

func TestBatchedConnectionsGiveAllTheirBytesAndTheirEnd(t *testing.T) {
	var b batcher
	ours, cameras := connectMany(t, &b)
	piece := strings.Repeat("0123456789", 140)
	var running sync.WaitGroup
	for i, c := range ours[2:] {
		running.Go(func() {
			if got, err := io.ReadAll(c); string(got) != strings.Repeat(piece, 100) || err != nil {
				t.Errorf("%d bytes came, and %v", len(got), err)
			}
		})
		running.Go(func() {
			for range 100 {
				_, _ = io.WriteString(cameras[2+i], piece)
			}
			_ = cameras[2+i].Close()
		})
	}
	running.Wait()

	exchange(t, ours[0], cameras[0])
	_ = cameras[0].SetLinger(0)
	_ = cameras[0].Close()
	if _, err := ours[0].Read(make([]byte, 1)); !strings.HasSuffix(explain(err, true).Error(), "reset by peer") {
		t.Errorf("a reset gives %v", err)
	}

	exchange(t, ours[1], cameras[1])
	running.Go(func() { _ = ours[1].Close() })
	if _, err := ours[1].Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
		t.Errorf("closing gives %v", err)
	}
	if running.Wait(); b.connections.Load() != fewCameras {
		t.Errorf("%d connections are counted", b.connections.Load())
	}
	if _, err := cameras[1].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the camera sees %v", err)
	}
}

func TestABatchedReadAllocatesNothing(t *testing.T) {
	var b batcher
	ours, cameras := connectMany(t, &b)
	exchange(t, ours[0], cameras[0])
	buffer := make([]byte, 100)
	if allocations := testing.AllocsPerRun(20, func() {
		_, _ = cameras[0].Write(buffer[:10])
		_, _ = ours[0].Read(buffer)
	}); allocations > 0 {
		t.Errorf("a read takes %v allocations", allocations)
	}
}

func TestCamerasPlayOnTheTick(t *testing.T) {
	connectMany(t, &batches)
	if got := pull(t, "pw", (&expiringCamera{expiresAt: "PLAY", stale: ", stale=true"}).answer); got != "[]" {
		t.Error(got)
	}
	s, send := dialSecure(t, false)
	for i := range uint16(3) {
		send(i)
	}
	if data, err := firstFrames(t, s, 3); len(data) != 3 {
		t.Errorf("over TLS, %d frames came, and %v", len(data), err)
	}
}
