package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"spillway/internal/stream"
	"spillway/remux"
	"spillway/remux/flv"
)

const (
	// ownerWait is how long a client waits for a dead owner's lease to pass on.
	ownerWait = leaseLife + 2*time.Second

	maxReplayBytes = 64 << 20
	maxReplayTags  = 8192
)

// Publish sends a publisher to the stream's owner, which this node becomes if
// there is none. If another node is the owner and dies, the publisher moves on
// by itself.
func (c *Cluster) Publish(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
	if c.Hub.Draining() {
		return nil, stream.ErrDraining
	}
	r := &roamer{cluster: c, path: path, info: info}
	r.ctx, r.stop = context.WithCancel(c.ctx)
	ctx, cancel := context.WithTimeout(ctx, ownerWait)
	defer cancel()
	if err := r.route(ctx, false); err != nil {
		r.stop()
		return nil, err
	}
	return r, nil
}

// fenced writes nothing once this node's lease is gone.
type fenced struct {
	*stream.Source
	owned func() bool
}

func (f fenced) WriteTag(tag flv.Tag) {
	if f.owned() {
		f.Source.WriteTag(tag)
	}
}

func (c *Cluster) publishHere(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
	if owner, err := c.claim(ctx, path); owner == nil || owner.ID != c.ID {
		return nil, cmp.Or(err, errLeaseLost)
	}
	source, err := c.Hub.Publish(ctx, path, info)
	if err != nil {
		return nil, err
	}
	name := c.leaseName(path)
	return fenced{source, func() bool { return c.owns(name) }}, nil
}

// roamer is a publisher whose stream's owner may change.
type roamer struct {
	cluster *Cluster
	path    string
	info    stream.SourceInfo
	ctx     context.Context
	stop    context.CancelFunc

	mu     sync.Mutex    // guards the three below
	intake stream.Intake // nil while there is no owner
	local  bool
	replay replay
}

// route tries until an owner takes the publisher or says that its place is taken.
func (r *roamer) route(ctx context.Context, patient bool) error {
	for c := r.cluster; ; {
		var intake stream.Intake
		owner, err := c.claim(ctx, r.path)
		if owner != nil && owner.ID == c.ID {
			intake, err = c.publishHere(ctx, r.path, r.info)
		} else if owner != nil {
			intake, err = r.dial(ctx, owner)
		}
		if intake != nil {
			r.arrive(intake)
			return nil
		}
		if errors.Is(err, stream.ErrBusy) || errors.Is(err, errNoRedis) && !patient || !pause(ctx, 100*time.Millisecond) {
			return cmp.Or(err, errors.New("the stream's owner cannot be found"))
		}
	}
}

func (r *roamer) arrive(intake stream.Intake) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		intake.Close(nil)
		return
	}
	for _, tag := range slices.Concat(r.replay.configs, r.replay.tags) {
		intake.WriteTag(tag)
	}
	r.intake = intake
	if l, remote := intake.(*link); remote {
		r.cluster.links.Go(func() { r.follow(l) })
	} else {
		r.local, r.replay = true, replay{}
	}
}

// follow finds the next owner once a link has ended.
func (r *roamer) follow(l *link) {
	err := l.run()
	r.mu.Lock()
	r.intake = nil
	r.mu.Unlock()
	if _, dismissed := errors.AsType[dismissal](err); !dismissed && r.ctx.Err() == nil {
		r.cluster.Log.Warn("the link to a stream's owner has ended", "stream", r.path, "node", l.owner.ID, "cause", err)
		err = r.route(r.ctx, true)
	}
	if err != nil && r.ctx.Err() == nil {
		r.info.Disconnect(err)
	}
}

func (r *roamer) WriteTag(tag flv.Tag) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.local {
		r.replay.add(tag, r.intake != nil)
	}
	if r.intake != nil {
		r.intake.WriteTag(tag)
	}
}

func (r *roamer) Close(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stop(); r.intake != nil {
		r.intake.Close(cause)
	}
}

// replay is what a new owner needs: the configurations, and the tags since a
// keyframe. While there is no owner it keeps all, so that nothing is lost.
type replay struct {
	configs  []flv.Tag // from before tags
	tags     []flv.Tag
	bytes    int
	hasVideo bool
}

func firstPacket(tag flv.Tag) remux.Packet {
	if packets, _ := flv.Unpack(nil, tag); len(packets) > 0 {
		return packets[0]
	}
	return remux.Packet{Kind: remux.Data}
}

func (r *replay) add(tag flv.Tag, delivered bool) {
	p := firstPacket(tag)
	key := p.Type == remux.PacketFrames && p.Key && p.TrackID == 0
	if key {
		r.hasVideo = true
	}
	if delivered && (key || p.Kind == remux.Audio && !r.hasVideo) || r.bytes > maxReplayBytes || len(r.tags) >= maxReplayTags {
		r.trim()
	}
	r.tags, r.bytes = append(r.tags, tag), r.bytes+len(tag.Body)
}

func (r *replay) trim() {
	const maxConfigs, maxConfigSize = 128, 64 << 10
	for _, tag := range r.tags {
		if p := firstPacket(tag); p.Type != remux.PacketFrames && len(tag.Body) <= maxConfigSize {
			r.configs = append(slices.DeleteFunc(r.configs, func(old flv.Tag) bool {
				q := firstPacket(old)
				return q.Kind == p.Kind && q.TrackID == p.TrackID && q.Type == p.Type
			}), tag)
		}
	}
	clear(r.tags)
	r.configs, r.tags, r.bytes = r.configs[max(0, len(r.configs)-maxConfigs):], r.tags[:0], 0
}
