package elementary

import (
	"fmt"
	"strings"
	"testing"

	"spillway/internal/media/stream"
	"spillway/remux"
)

// In a script, v, a and c with a timestamp are video, audio and a configuration. ( and ) enclose a postponement, and
// | marks a moment in the output.
func TestTheOpeningIsHeldBack(t *testing.T) {
	for script, want := range map[string]string{
		"a0 c0 a900 | v1000 a1010":           "c0 | v1000 a900 a1010",
		"a0 a9900 | a10000 a10020":           "| a9900 a10000 a10020",
		"( a0 c0 a900 v1000 a1010 | )":       "| c0 v1000 a900 a1010",
		"( a900 c0 | ) | v1000":              "| c0 | v1000 a900",
		"( c0 a0 a4900 v5000 v5999 | v6000 ": "| c0 v5000 a4900 v5999 v6000",
		"v0 ( v40 |":                         "v0 v40 |",
	} {
		var got []string
		w := &Writer{Write: func(m stream.Message) { got = append(got, string(m.Packets[0].Data)) }}
		w.Announce(remux.Video, 0, "")
		for step := range strings.FieldsSeq(script) {
			p := remux.Packet{Kind: remux.Audio, Data: []byte(step)}
			_, _ = fmt.Sscan(step[1:], &p.Timestamp)
			switch step[0] {
			case '(', ')':
				w.Postpone(step == "(")
			case '|':
				got = append(got, step)
			case 'c':
				p.Type = remux.PacketConfig
				w.send(p)
			case 'v':
				p.Kind = remux.Video
				fallthrough
			default:
				w.frame(p)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s gives %q, want %q", script, got, want)
		}
	}
}
