package tssource

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/asticode/go-astits"

	"spillway/remux"
)

const (
	patTable, pmtTable = 0, 2
	maxPrograms        = 256
	// maxSections is more than the tables of that many programs have. Past it, the tables are read anew.
	maxSections = 2 * maxPrograms
)

// tables holds the PAT and the PMTs.
type tables struct {
	known    map[sectionKey]*knownSection
	pat      map[uint8][]*astits.PATProgram // by section
	programs []*program                     // in the PAT's order
	// failing is set while the last section has not been believed.
	failing bool
}

type sectionKey struct {
	pid, id       uint16
	table, number uint8
}

type knownSection struct {
	// believed is the newest that is, and pmt is what it says if it is a PMT.
	believed []byte
	pmt      []entry
	// doubted has a wrong checksum, and has come so many times in a row.
	doubted []byte
	copies  int
	// sound is set once a checksum has been right.
	sound bool
}

func (r *Reader) watchTable(number uint16) {
	if p := r.pids.get(number); p.sections == nil {
		p.sections = &sections{read: func(section []byte) { r.readSection(number, section) }}
	}
}

func (r *Reader) readSection(pid uint16, section []byte) {
	const leastSize, isCurrent = 12, 1
	wanted := byte(pmtTable)
	if pid == patPID {
		wanted = patTable
	}
	if len(section) < leastSize || section[0] != wanted || section[5]&isCurrent == 0 {
		return
	}
	key := sectionKey{pid: pid, table: wanted, id: binary.BigEndian.Uint16(section[3:]), number: section[6]}
	known := r.tables.lookUp(key)
	changed := !bytes.Equal(section, known.believed)
	if changed && !r.believe(known, section) {
		return
	}
	known.copies = 0
	r.tables.failing = false
	if changed {
		data, err := decode(section)
		if err != nil && wanted == pmtTable {
			r.out.Fault(remux.RepairMalformed)
			data, err = decode(withoutDescriptors(section))
		}
		if err != nil {
			r.out.Fault(remux.RepairMalformed)
			return
		}
		known.believed = bytes.Clone(section)
		if wanted == patTable {
			r.takePAT(key, section[7], data.PAT.Programs)
			return
		}
		known.pmt = entriesOf(data.PMT)
	}
	if wanted == pmtTable {
		r.takePMT(key, known.pmt)
	}
}

func (t *tables) lookUp(key sectionKey) *knownSection {
	if t.known[key] == nil {
		if len(t.known) == maxSections || t.known == nil {
			t.known = map[sectionKey]*knownSection{}
		}
		t.known[key] = new(knownSection)
	}
	return t.known[key]
}

// believe takes a wrong checksum for the muxer's own fault if the section repeats unchanged, which damage would not.
func (r *Reader) believe(known *knownSection, section []byte) bool {
	if checksum(section) == 0 {
		known.sound = true
		return true
	}
	if !bytes.Equal(section, known.doubted) {
		known.doubted = append(known.doubted[:0], section...)
		known.copies = 0
	}
	known.copies++
	needed := 2
	if known.sound {
		needed = 4
	}
	if known.copies >= needed {
		known.sound = false
		r.out.Fault(remux.RepairTableChecksum)
		return true
	}
	if known.sound {
		r.out.Fault(remux.RepairDamaged)
	}
	r.tables.failing = true
	return false
}

func (r *Reader) takePAT(key sectionKey, lastSection uint8, listed []*astits.PATProgram) {
	t := &r.tables
	// One with another id is of a multiplex that has been replaced, and must count as a change if that returns.
	maps.DeleteFunc(t.known, func(k sectionKey, _ *knownSection) bool { return k.pid == patPID && k.id != key.id })
	maps.DeleteFunc(t.pat, func(number uint8, _ []*astits.PATProgram) bool { return number > lastSection })
	if t.pat == nil {
		t.pat = map[uint8][]*astits.PATProgram{}
	}
	t.pat[key.number] = listed[:min(len(listed), maxPrograms)]
	before := t.programs
	t.programs = nil
	for _, number := range slices.Sorted(maps.Keys(t.pat)) {
		for _, l := range t.pat[number] {
			if len(t.programs) == maxPrograms {
				break
			}
			if l.ProgramNumber == 0 || l.ProgramMapID == patPID || l.ProgramMapID == nullPID ||
				numbered(t.programs, l.ProgramNumber) != nil {
				continue
			}
			p := numbered(before, l.ProgramNumber)
			if p == nil {
				p = &program{number: l.ProgramNumber}
			}
			p.pid = l.ProgramMapID
			t.programs = append(t.programs, p)
		}
	}
	for _, p := range r.pids.all[1:] { // the first is the PAT's
		p.sections = nil
	}
	for _, p := range t.programs {
		r.watchTable(p.pid)
	}
	if playing := r.choice.playing; playing != nil && !playing.isGuess() && !slices.Contains(t.programs, playing) {
		r.play(nil)
	}
}

// takePMT is called for each copy.
func (r *Reader) takePMT(key sectionKey, entries []entry) {
	p := r.tables.ownerOf(key)
	if p == nil {
		return
	}
	changed := !p.described || !slices.Equal(entries, p.entries)
	if changed {
		p.described = true
		p.entries = entries
		p.copies = 0
		for _, e := range entries {
			r.pids.get(e.pid).probe.list(e.format)
		}
	}
	p.copies++
	switch playing := r.choice.playing; {
	case playing == nil:
		r.choose(false)
	case playing.isGuess() && playing.shares(p):
		r.play(p)
	case playing == p && (changed || p.copies == layerPatience+1):
		r.follow()
	}
}

// ownerOf allows for a muxer that gives its program one number in the PAT, and another in the PMT.
func (t *tables) ownerOf(key sectionKey) *program {
	const patience = 3
	p := numbered(t.programs, key.id)
	if p != nil && p.pid == key.pid {
		p.matched = true
		return p
	}
	if len(t.programs) != 1 || t.programs[0].matched {
		return nil
	}
	p = t.programs[0]
	if p.strays = min(p.strays+1, patience); p.strays < patience {
		return nil
	}
	return p
}
