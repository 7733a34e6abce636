package srtserver

import (
	"fmt"
	"strings"
	"testing"
)

var streamIDs = map[string]string{
	"live/cam":                                     "live/cam?",
	" /live/cam ":                                  "live/cam?",
	"live/cam?key=a:b&role=backup":                 "live/cam?key=a%3Ab&role=backup",
	"live/cam?key=k,role=backup":                   "live/cam?key=k&role=backup",
	"live/cam?key=http://k":                        "live/cam?key=http%3A%2F%2Fk",
	"live/caf%C3%A9":                               "live/café?",
	"publish:live/cam?key=k":                       "live/cam?key=k",
	"publish:live/cam:key=k":                       "live/cam?key=k",
	"publish:live/cam:me:secret":                   "live/cam? me secret",
	"publish:live/cam:me:secret:role=backup":       "live/cam?role=backup me secret",
	"srt://example.com:9000/live/cam?key=k":        "live/cam?key=k",
	"#!::r=live/cam":                               "live/cam?",
	"#!::r=live/cam,m=publish":                     "live/cam?",
	"#!::r=live/cam?key=k&role=backup,m=publish":   "live/cam?key=k&role=backup",
	"#!::r=live/cam,m=publish?key=k&role=backup":   "live/cam?key=k&role=backup",
	"#!::m=publish,r=live/cam,key=k,role=backup":   "live/cam?key=k&role=backup",
	"#!::h=example.com,r=live/cam,u=me,s=secret":   "live/cam? me secret",
	"#!::h=live/cam,m=publish":                     "live/cam?",
	"%23!::r%3Dlive%2Fcam%3Fkey%3Dk%2Cm%3Dpublish": "live/cam?key=k",

	"#!::bmd_uuid=1234,bmd_name=Mixer,u=live/cam": "live/cam?bmd_name=Mixer&bmd_uuid=1234",
	"#!::bmd_name=Studio 50%; A,u=live/cam?key=k": "live/cam?key=k",
	"#!::u=me,s=secret,h=live/cam":                "live/cam? me secret",
	"#!::u=live/cam,m=request":                    errNotPublish.Error(),

	"live/cam?program=65536": errBadProgram.Error(), "#!::r=live/cam,program=news": errBadProgram.Error(),
	"": errNoStreamID.Error(), "#!::m=publish": errNoStreamID.Error(), "publish:?key=k": errNoStreamID.Error(),
	"read:live/cam": errNotPublish.Error(), "#!::r=live/cam,m=request": errNotPublish.Error(),
}

func TestStreamIDs(t *testing.T) {
	for text, want := range streamIDs {
		id, err := parseStreamID(text)
		got := strings.TrimSpace(fmt.Sprintf("%s?%s %s %s", id.path, id.query.Encode(), id.user, id.password))
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q gives %q; want %q", text, got, want)
		}
	}
}

func TestAStreamIDChoosesAProgram(t *testing.T) {
	for _, text := range []string{
		"live/cam?program=7", "live/cam,program=7", "live/cam?key=k,program=7,role=backup",
		"live/cam?key=k,role=backup,program=7", "#!::r=live/cam,program=7", "#!::u=live/cam?program=7",
	} {
		id, err := parseStreamID(text)
		if key := id.query.Get("key"); err != nil || id.program != 7 || id.path != "live/cam" || len(key) > 1 {
			t.Errorf("%q gives %+v, %v", text, id, err)
		}
	}
}

func FuzzStreamID(f *testing.F) {
	for text := range streamIDs {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := parseStreamID(text); err == nil && (id.path == "" || len(id.path) > len(text)) {
			t.Errorf("the path is %q", id.path)
		}
	})
}
