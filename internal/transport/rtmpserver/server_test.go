package rtmpserver

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"

	"spillway/internal/access/auth"
	"spillway/internal/access/clients"
	"spillway/internal/config"
	"spillway/internal/media/fanout"
	"spillway/internal/media/stream"
	"spillway/internal/testing/everyformat"
	"spillway/internal/testing/testkit"
	"spillway/internal/transport/relay"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// site is the service, over a real gate and hub.
type site struct {
	t   *testing.T
	url string
	hub *stream.Hub
}

func start(t *testing.T, c *config.Config) *site {
	log, pool := slog.New(slog.DiscardHandler), fanout.NewPool()
	settings := func() *config.Config { return c }
	hub := &stream.Hub{
		Log: log, Node: "node", Settings: func(string) stream.Settings { return stream.Settings{} },
		Outputs: func(s *stream.Stream) []stream.Output {
			return []stream.Output{fanout.NewBroadcast(s.Frames(), pool)}
		},
	}
	media := auth.Media{
		Hub: hub, IsLive: func(path string) bool { return hub.Find(path) != nil },
		Ingest: func(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
			return hub.Publish(ctx, path, info)
		},
	}
	service := &Service{Gate: auth.NewGate(settings, &clients.Registry{Config: settings, Log: log}, media, log)}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	server := service.Server()
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(Listener{listener}) })
	t.Cleanup(func() {
		_ = server.Shutdown(t.Context()) // which has ended, so the connections are closed at once
		serving.Wait()
	})
	return &site{t: t, url: "rtmp://" + listener.Addr().String() + "/live/", hub: hub}
}

func (s *site) publish(dialer rtmp.Dialer, name string) (*rtmp.Client, error) {
	client, err := dialer.Publish(s.t.Context(), s.url+name)
	if err == nil {
		s.t.Cleanup(func() { _ = client.Close() })
	}
	return client, err
}

func TestEachRefusalOfAPublisherHasTheCodeThatItsEncoderActsOn(t *testing.T) {
	const final, passing = "NetStream.Publish.BadName", "NetStream.Failed"
	c := &config.Config{Rule: config.Rule{PublishKey: "k"}}
	c.MaxPublishers = 2
	s := start(t, c)
	codeOf := func(dialer rtmp.Dialer, name string) string {
		_, err := s.publish(dialer, name)
		if status, ok := errors.AsType[*rtmp.StatusError](err); ok {
			return status.Code
		}
		testkit.Check(t, err)
		return ""
	}
	var plain rtmp.Dialer
	if code := codeOf(plain, "cam?key=k"); code != "" {
		t.Fatal(code)
	}
	looping := rtmp.Dialer{Route: string(s.hub.Find("live/cam").Route())}
	for _, step := range []struct {
		dialer     rtmp.Dialer
		name, want string
	}{
		{plain, "other?key=guess", final},
		{plain, "other?key=k&role=spare", final},
		{plain, "%2e%2e/cam?key=k", final},
		{looping, "cam?key=k&role=backup", relay.LoopCode},
		{plain, "cam?key=k&role=backup", ""},
		{plain, "third?key=k", final}, // over the limit
	} {
		if got := codeOf(step.dialer, step.name); got != step.want {
			t.Errorf("%s gives %q, want %q", step.name, got, step.want)
		}
	}
	s = start(t, c)
	if s.hub.Drain(); codeOf(plain, "cam?key=k") != passing {
		t.Error("an encoder would not try again after a drain")
	}
}

func TestAPlayerGetsTheTracksThatItsQueryChooses(t *testing.T) {
	tags := everyformat.FLVTags(t, "h264-ac3", 900)
	framesOf := func(tags []flv.Tag, kind remux.Kind) (frames [][]byte) {
		for _, tag := range tags {
			packets, _ := flv.Unpack(nil, tag)
			for _, p := range packets {
				if p.Kind == kind && p.Type == remux.PacketFrames {
					frames = append(frames, p.Data)
				}
			}
		}
		return frames
	}
	video, audio := framesOf(tags, remux.Video), framesOf(tags, remux.Audio)
	for query, want := range map[string][2][][]byte{
		"":                       {video, nil}, // it has not advertised AC-3
		"?codecs=all":            {video, audio},
		"?codecs=all&video=none": {nil, audio},
	} {
		s := start(t, new(config.Config))
		encoder, err := s.publish(rtmp.Dialer{}, "cam")
		testkit.Check(t, err)
		player, err := new(rtmp.Dialer).Play(t.Context(), s.url+"cam"+query)
		testkit.Check(t, err)
		testkit.Eventually(t, "it plays", func() bool { return s.hub.Find("live/cam").Usage().Readers == 1 })
		for _, tag := range tags {
			m := rtmp.Message{Type: rtmp.MessageType(tag.Type), Timestamp: tag.Timestamp, Payload: tag.Body}
			testkit.Check(t, encoder.WriteMessage(m))
		}
		testkit.Check(t, encoder.Close())
		var got []flv.Tag
		for m, err := player.ReadMessage(); err == nil; m, err = player.ReadMessage() {
			got = append(got, flv.Tag{Type: flv.TagType(m.Type), Body: m.Payload})
		}
		_ = player.Close()
		for i, kind := range []remux.Kind{remux.Video, remux.Audio} {
			if frames := framesOf(got, kind); !slices.EqualFunc(frames, want[i], bytes.Equal) {
				t.Errorf("%q gets %d frames of %s, which are not the %d sent", query, len(frames), kind, len(want[i]))
			}
		}
	}
}

func TestAPlayerWithoutItsTokenIsRefusedAndIsNoViewer(t *testing.T) {
	s := start(t, &config.Config{Rule: config.Rule{PlaySecret: "hush"}})
	_, err := s.publish(rtmp.Dialer{}, "cam")
	testkit.Check(t, err)
	_, err = new(rtmp.Dialer).Play(t.Context(), s.url+"cam?token=guess")
	if _, refused := errors.AsType[*rtmp.StatusError](err); !refused || s.hub.Find("live/cam").Usage().Readers > 0 {
		t.Errorf("it got %v", err)
	}
}
