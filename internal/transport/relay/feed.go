package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/stream"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/rtmp/amf"
)

// How long an origin has to answer, to show that it has the stream, to send
// the first frame, which may be a keyframe away, and to send each later one.
const (
	answerWait  = 4 * time.Second
	signWait    = 1500 * time.Millisecond
	startWait   = 12 * time.Second
	silenceWait = 3 * time.Second
)

var errSilent = errors.New("it sent nothing in time")

// round tries the origins in turn, and reports whether one had the stream. The one that has just failed goes last.
// It stops if the plan is outdated, and the next round then starts from the first origin.
func (p *Puller) round(pl *pull, plan plan) (gave, outdated bool) {
	next := indexOf(plan.origins, pl.lastOrigin) + 1
	for _, origin := range slices.Concat(plan.origins[next:], plan.origins[:next]) {
		if p.failures.resting(pl.path, origin) {
			continue
		}
		err := p.pullFrom(pl, origin, plan)
		if errors.Is(err, errOutdated) {
			pl.lastOrigin = ""
			return false, true
		}
		if err == nil {
			pl.lastOrigin = origin.URL
			return true, false
		}
		if _, refused := errors.AsType[statusError](err); p.ctx.Err() == nil && (origin.Node == nil || !refused) {
			p.Log.Warn("an origin did not give the stream", "stream", pl.path, "origin", origin.shown(), "cause", err)
			p.failures.note(pl.path, origin, err)
		}
	}
	return false, false
}

// pullFrom returns an error if the origin never became the stream's source, or errOutdated.
func (p *Puller) pullFrom(pl *pull, origin Origin, plan plan) (err error) {
	scope := contain.Source.Of(pl.path)
	defer scope.Catch(&err)
	ctx, cancel := context.WithCancelCause(p.ctx)
	defer cancel(nil)
	c := &connection{origin: origin, cancel: cancel}
	if err := p.register(pl, c, plan); err != nil {
		return err
	}
	defer func() {
		if p.unregister(pl) {
			err = errOutdated
		}
	}()
	up, err := dial(ctx, cancel, origin, pl.path, append(slices.Clone(pl.via), p.Hub.Node))
	if err != nil {
		return describeEnd(ctx, err)
	}
	if slices.Contains(up.via, p.Hub.Node) {
		return ErrLoop
	}
	source, err := p.publish(ctx, pl, up)
	if err != nil {
		return err
	}
	pl.settle()
	p.failures.forget(pl.path, origin)
	silence := time.NewTimer(startWait)
	mayHavePaused := func() bool {
		// A camera that has stalled still sends its backlog.
		if !c.hasFallback.Load() && strings.HasPrefix(up.protocol, "rtsp") {
			return p.wanted(pl)
		}
		pausing, repeating := source.Pausing()
		wouldRepeat := repeating && up.via != nil // as a Spillway would have done itself
		return pausing && !wouldRepeat && p.wanted(pl) && (origin.IsGone == nil || !origin.IsGone(ctx))
	}
	scope.Ending(cancel).GoIn(&p.running, func() { cancel(awaitSilence(ctx, silence, mayHavePaused)) })
	feed := p.feedTags
	if up.feed != nil {
		feed = p.feedMessages
	}
	var end error
	failure := scope.Run(func() { end = feed(ctx, pl, up, source, silence) })
	if end = cmp.Or(failure, end); end != nil {
		source.Close(fmt.Errorf("the pull ended: %w", describeEnd(ctx, end)))
	} else if s := source.Stream(); s.HasPublisher() {
		source.Close(errUnwanted)
	} else {
		s.Drop(errUnwanted) // and not ended, as it goes on at the origin
	}
	return nil
}

// dial returns once the origin has shown that it has the stream. If that takes too long, it cancels ctx.
func dial(ctx context.Context, cancel func(error), origin Origin, path string, via []string) (*upstream, error) {
	u := config.Locate(origin.URL, path)
	if u == nil {
		return nil, errBadURL
	}
	watchdog := contain.Source.After(answerWait, func() { cancel(errSilent) })
	defer watchdog.Stop()
	if config.IsDevice(u) {
		watchdog.Reset(deviceAnswerWait)
		return dialDevice(ctx, origin, path, u)
	}
	up, err := dialFLV(ctx, origin, u, via)
	if err != nil {
		return nil, err
	}
	watchdog.Reset(signWait)
	return up, up.awaitSign()
}

// awaitSilence leaves a source that may only have paused to the stream's own timeout.
func awaitSilence(ctx context.Context, silence *time.Timer, mayHavePaused func() bool) error {
	for {
		select {
		case <-silence.C:
		case <-ctx.Done():
			return nil
		}
		if !mayHavePaused() {
			return errSilent
		}
		silence.Reset(silenceWait)
	}
}

// feedTags returns nil once the stream is no longer wanted.
func (p *Puller) feedTags(_ context.Context, pl *pull, up *upstream, source stream.Intake, watchdog *time.Timer,
) error {
	var gate videoGate
	var reader flvsource.Reader
	for checked := time.Now(); ; {
		tag, err := up.next()
		if err != nil {
			return err
		}
		if gate.passes(tag) {
			source.Write(reader.Read(tag))
		}
		if gate.open || gate.dropped > 0 {
			watchdog.Reset(silenceWait)
		}
		if time.Since(checked) >= poll {
			if !p.wanted(pl) {
				return nil
			}
			checked = time.Now()
		}
	}
}

// videoGate drops the audio that an origin with no cache sends before the
// first keyframe, so that the stream does not open as one without video.
type videoGate struct {
	promised bool // the metadata tells of video, and none has come
	dropped  int
	open     bool // a frame has passed
}

func (g *videoGate) passes(tag flv.Tag) bool {
	const patience = 600 // frames of audio: 12 s or more
	if g.open {
		return true
	}
	if name, values := scriptData(tag); name == "onMetaData" {
		g.promised = amf.AsObject(values[0]).Number("width") > 0
	}
	if tag.Type == flv.TagVideo {
		g.promised = false
	}
	packets, _ := flv.Unpack(nil, tag) // the stream counts what is damaged
	if len(packets) == 0 || packets[0].Type != remux.PacketFrames || packets[0].Kind == remux.Data {
		return true
	}
	if g.promised && g.dropped < patience {
		g.dropped++
		return false
	}
	g.open = true
	return true
}
