package remux

import "bytes"

// opaqueParser passes on a codec that it cannot read, believing its labels.
type opaqueParser struct {
	track   *Track
	started bool
}

func (p *opaqueParser) configure(config []byte) {
	if !bytes.Equal(config, p.track.Config) {
		p.track = &Track{Kind: p.track.Kind, Codec: p.track.Codec, Config: config}
	}
}

func (p *opaqueParser) parse(units []unit, packet *Packet) []unit {
	if p.started = p.started || packet.Key || packet.Kind == Audio; !p.started {
		return units
	}
	return append(units, unit{track: p.track, key: packet.Key, data: packet.Data})
}
