package players_test

import (
	"slices"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

const streamPath = "live/cam"

// A stage is the server of one broadcast.
type stage struct {
	*rig.Server
	query string
}

func newStage(t *testing.T, s scenario) *stage {
	args, query := rig.WriteCertificate(t, t.TempDir(), "test"), ""
	if s.token {
		const secret = "a-secret-for-the-players"
		claims := jwt.MapClaims{"path": streamPath, "exp": time.Now().Add(time.Hour).Unix()}
		token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
		testkit.Check(t, err)
		args, query = append(args, "--play-secret="+secret), "?token="+token
	}
	return &stage{rig.Start(t, args...), query}
}

func (s *stage) url(o output, secure bool) string {
	scheme, listener := o.scheme, s.HTTP
	if o == rtmp {
		listener = s.RTMP
	} else if secure {
		scheme, listener = scheme+"s", s.HTTPS
	}
	return scheme + "://" + rig.Host(listener) + "/" + streamPath + o.suffix + s.query
}

// broadcast plays cells of one scenario all at once, and returns the verdict on each.
func broadcast(t *testing.T, playing []cell) map[cell]verdict {
	s := playing[0].scenario
	takes, stage := s.takes(t), newStage(t, s)
	launchers := map[string]launcher{}
	for _, h := range hosts {
		if slices.ContainsFunc(playing, func(c cell) bool { return c.host == h.name }) {
			launchers[h.name] = h.prepare(t, stage)
		}
	}

	zero, observers := time.Now(), map[cell]func() observation{}
	until := func(second int) { time.Sleep(time.Until(zero.Add(time.Duration(second) * time.Second))) }
	publish := func(take take) {
		until(take.from)
		rig.Connect(t, stage.RTMP+"/"+streamPath).Stream(take.tags)
	}
	publish(takes[0])
	until(joinAt)
	for _, c := range playing {
		observers[c] = launchers[c.host](c)
	}
	for _, take := range takes[1:] {
		publish(take)
	}

	verdicts, deadline := map[cell]verdict{}, s.goal()+maxLatency
	for second := s.goal() + 1; len(observers) > 0; second += 2 {
		until(second)
		for c, observe := range observers {
			if o := observe(); o.isOver(s) || second >= deadline {
				o.deaf = s.audio == ac3 && c.host != "Linux" && len(o.Sounds) == 0
				verdicts[c] = judge(s, o, zero)
				delete(observers, c)
			}
		}
	}
	return verdicts
}
