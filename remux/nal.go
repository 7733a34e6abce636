package remux

import (
	"bytes"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
)

const (
	maxPictureSize = 15 << 20 // so that it fits an FLV tag
	maxPrefixSize  = 1 << 20
	// keyPatience is how many pictures may pass with no true entry point
	// before any I picture has to do.
	keyPatience = 300
)

type nalRole uint8

const (
	roleOther nalRole = iota
	roleDropped
	roleVPS
	roleSPS
	rolePPS
	roleSEI
	roleSlice
)

// sliceHeader is the start of a coded slice.
type sliceHeader struct {
	first         bool // of its picture
	random, clean bool // an entry point; and one with no reference across it
	intra, bidi   bool
	pps           int
}

// dialect is what differs between H.264 and HEVC.
type dialect interface {
	role(nal []byte) nalRole
	headerSize() int
	slice(nal []byte) sliceHeader
	// setIDs returns a parameter set's id and, for a PPS, that of its SPS.
	setIDs(role nalRole, nal []byte) (id, sps int)
	readRecord(record []byte) (sets [][]byte, lengthSize int)
	// describe makes a track from parameter sets, of which active is the SPS in use.
	describe(active []byte, vps, sps, pps [][]byte) (t *Track, whole bool)
}

// nalParser reads H.264 and HEVC.
type nalParser struct {
	dialect
	report reporter

	record     []byte
	lengthSize int
	sets       parameterSets
	announce   bool // the sets changed out of band, and the next picture may need them
	track      *Track

	nals, prefix [][]byte // scratch; and units that wait for their picture
	prefixSize   int
	sawEntry     bool
	sinceEntry   int
	lastStamp    uint32
}

func (p *nalParser) configure(record []byte) {
	if bytes.Equal(record, p.record) {
		p.report(RepairRepeatedConfig)
		return
	}
	sets, lengthSize := p.readRecord(record)
	if hasStartCode(record) {
		p.report(RepairFraming)
		sets, lengthSize = splitByStartCode(nil, record), 4
	}
	var fresh parameterSets
	for _, nal := range splitNested(sets, p.report) {
		fresh.store(p.dialect, nal)
	}
	if len(fresh.of(roleSPS)) == 0 {
		p.report(RepairBadConfig)
		return
	}
	p.record, p.lengthSize, p.sets, p.announce = record, lengthSize, fresh, p.track != nil
}

func (p *nalParser) parse(units []unit, packet *Packet) []unit {
	if p.lengthSize == 0 {
		p.lengthSize = 4
	}
	p.nals = splitNALs(p.nals, packet.Data, p.lengthSize, p.report)
	defer clear(p.nals)
	nals := slices.DeleteFunc(p.nals, p.absorb)
	at := slices.IndexFunc(nals, func(nal []byte) bool { return p.role(nal) == roleSlice })
	if at < 0 {
		p.keepForNextPicture(nals)
		return units
	}
	header := p.slice(nals[at])
	if len(p.prefix) > 0 {
		nals, p.prefix, p.prefixSize = append(p.prefix, nals...), nil, 0
	}
	u := unit{reorders: header.bidi, continuation: !header.first && p.track != nil && packet.Timestamp == p.lastStamp}
	p.lastStamp = packet.Timestamp
	if !u.continuation {
		p.classify(&u, nals, header, packet.Key)
	}
	if u.key && !p.commit(header.pps) {
		p.report(RepairNoConfig)
		return units
	}
	if p.track == nil {
		p.report(RepairNoKeyframe)
		return units
	}
	if u.key {
		nals = slices.DeleteFunc(nals, p.isParameterSet)
	} else if p.announce {
		nals = slices.Concat(p.sets.of(roleVPS), p.sets.of(roleSPS), p.sets.of(rolePPS), nals)
	}
	p.announce = false
	u.track, u.data = p.track, joinNALs(nals, packet.Data)
	return append(units, u)
}

func (p *nalParser) isParameterSet(nal []byte) bool {
	role := p.role(nal)
	return role == roleVPS || role == roleSPS || role == rolePPS
}

// absorb notes parameter sets, and reports whether the unit is of no use to a decoder.
func (p *nalParser) absorb(nal []byte) bool {
	if len(nal) < p.headerSize() {
		p.report(RepairEmpty)
		return true
	}
	if p.sets.store(p.dialect, nal) {
		p.report(RepairInBandConfig)
	}
	return p.role(nal) == roleDropped
}

func (p *nalParser) keepForNextPicture(nals [][]byte) {
	for _, nal := range nals {
		if p.prefixSize+len(nal) <= maxPrefixSize && len(p.prefix) < maxNALs {
			p.prefix, p.prefixSize = append(p.prefix, bytes.Clone(nal)), p.prefixSize+len(nal)
		}
	}
}

// classify finds entry points in the bitstream, since the encoder's flag may lie.
func (p *nalParser) classify(u *unit, nals [][]byte, header sliceHeader, flagged bool) {
	recovery := false
	for _, nal := range nals {
		if p.role(nal) == roleSEI {
			hasRecovery, hasCaptions := readSEI(nal[p.headerSize():])
			recovery, u.captions = recovery || hasRecovery, u.captions || hasCaptions
		}
	}
	// A recovery point on a P picture is all that gradual refresh offers.
	u.key = header.random || recovery && (header.intra || flagged)
	if p.sinceEntry++; u.key {
		p.sinceEntry = 0
	} else if header.intra || recovery {
		u.key = p.sinceEntry > keyPatience || flagged && (p.track == nil || !p.sawEntry)
	}
	p.sawEntry = p.sawEntry || p.sinceEntry == 0
	u.openGOP = u.key && !header.clean
	if u.key != flagged {
		p.report(RepairKeyFlag)
	}
}

// commit brings the track up to date with the parameter sets.
func (p *nalParser) commit(pps int) bool {
	active := p.sets.activeSPS(pps)
	if active == nil {
		return false
	}
	if p.sets.changed || !bytes.Equal(active, p.sets.committed) {
		p.sets.changed, p.sets.committed = false, active
		others := slices.DeleteFunc(p.sets.of(roleSPS), func(sps []byte) bool { return bytes.Equal(sps, active) })
		t, whole := p.describe(active, p.sets.of(roleVPS), append([][]byte{active}, others...), p.sets.of(rolePPS))
		if !whole {
			p.report(RepairBadConfig)
		}
		if p.track == nil || !bytes.Equal(t.Config, p.track.Config) {
			p.track = t
		}
	}
	return true
}

func readSEI(body []byte) (recovery, captions bool) {
	const registeredUserData, recoveryPoint = 4, 6
	body = h264.EmulationPreventionRemove(body)
	number := func() (n int) {
		for more := true; more && len(body) > 0; body = body[1:] {
			n, more = n+int(body[0]), body[0] == 0xFF
		}
		return n
	}
	for len(body) > 2 {
		kind, size := number(), number()
		payload := body[:min(size, len(body))]
		recovery = recovery || kind == recoveryPoint
		captions = captions || kind == registeredUserData && bytes.HasPrefix(payload, []byte("\xB5\x00\x31GA94\x03"))
		body = body[len(payload):]
	}
	return recovery, captions
}
