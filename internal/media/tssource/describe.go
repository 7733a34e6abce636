package tssource

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"spillway/internal/media/stream"
)

// describe is called now and then while bytes come.
func (r *Reader) describe(stalled bool) (obstacle string) {
	r.reportPrograms()
	if stalled {
		obstacle = r.obstacle()
	}
	for _, p := range r.pids.all {
		p.fresh = false
	}
	return obstacle
}

// reportPrograms passes the list on if it has changed.
func (r *Reader) reportPrograms() {
	programs := make([]stream.Program, 0, len(r.tables.programs))
	for _, p := range r.tables.programs {
		listed := stream.Program{Number: p.number, Playing: p == r.choice.playing, Tracks: []string{}}
		for _, e := range p.entries {
			if pid := r.pids.get(e.pid); pid.probe.format().isMedia() {
				listed.Sent = listed.Sent || r.pids.isSent(pid)
				listed.Tracks = append(listed.Tracks, pid.probe.format().String())
			}
		}
		programs = append(programs, listed)
	}
	isSame := func(a, b stream.Program) bool {
		return a.Number == b.Number && a.Playing == b.Playing && a.Sent == b.Sent && slices.Equal(a.Tracks, b.Tracks)
	}
	if !slices.EqualFunc(programs, r.reported, isSame) {
		r.reported = programs
		r.out.Send(stream.Message{Programs: programs})
	}
}

// obstacle says why no frame comes, or is empty if the transport stream is in order.
func (r *Reader) obstacle() string {
	programs := r.tables.programs
	if r.Program != 0 {
		programs = nil
		if p := numbered(r.tables.programs, r.Program); p != nil {
			programs = []*program{p}
		}
	}
	if r.choice.playing != nil {
		programs = []*program{r.choice.playing}
	}
	described := slices.ContainsFunc(programs, func(p *program) bool { return p.described })
	switch {
	case r.framer.packets == 0:
		return "It is not MPEG-TS. With ffmpeg, add -f mpegts."
	case !described && r.tables.failing:
		return "The tables of its MPEG-TS have wrong checksums, and no two are alike. Check the encoder's input."
	case !described && r.tables.pat == nil:
		return "Its MPEG-TS has no table of programs (PAT). If PIDs are filtered, let PID 0 through."
	case len(r.tables.programs) == 0 && len(programs) == 0:
		return "The PAT of its MPEG-TS lists no program. Check the encoder's input."
	case len(programs) == 0:
		return fmt.Sprintf("Program %d is chosen, but its MPEG-TS lists only %s. Change ts-program, or program in "+
			"the stream id.", r.Program, numbers(r.tables.programs))
	case !described:
		return fmt.Sprintf("Its MPEG-TS has no table of tracks (PMT) for program %s. Choose a program that is sent, "+
			"or let PID %d through.", numbers(programs), programs[0].pid)
	}
	return r.obstacleIn(programs)
}

// obstacleIn looks at the tracks of the programs that might play.
func (r *Reader) obstacleIn(programs []*program) string {
	var scrambled, carried, sent, timed bool
	var leftOut []string
	for _, p := range programs {
		for _, e := range p.entries {
			pid := r.pids.get(e.pid)
			switch f := pid.probe.format(); {
			case !f.isMedia() && !e.isMedia():
			case f.name != "":
				leftOut = append(leftOut, f.String())
			default:
				carried = true
				sent = sent || pid.fresh
				scrambled = scrambled || pid.fresh && pid.isScrambled()
				timed = timed || pid.clock.known
			}
		}
	}
	slices.Sort(leftOut)
	switch which := numbers(programs); {
	case scrambled:
		return "Its MPEG-TS is scrambled. Descramble it before it is sent."
	case !sent && len(leftOut) > 0:
		return fmt.Sprintf("It sends only %s, which cannot be carried. Set the encoder to H.264 and AAC.",
			strings.Join(slices.Compact(leftOut), " and "))
	case !carried:
		return fmt.Sprintf("Program %s of its MPEG-TS lists no audio or video. Check the encoder's input.", which)
	case !sent:
		return fmt.Sprintf("The audio and video of program %s are listed, but are not sent. Check the encoder's "+
			"input, and any filter of PIDs.", which)
	case !timed:
		return "Its audio and video have no timestamps (PTS). Check the encoder."
	}
	return ""
}

// numbers lists the first few.
func numbers(programs []*program) string {
	const most = 16
	var list []string
	for _, p := range programs[:min(len(programs), most)] {
		list = append(list, strconv.Itoa(int(p.number)))
	}
	return strings.Join(list, ", ")
}
