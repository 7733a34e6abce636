package auth

import (
	"log/slog"
	"strings"
	"testing"

	"spillway/internal/config"
)

func TestNoticesForASlowBackEndHaveALimitInEachPool(t *testing.T) {
	for size, fitting := range map[int]int{10: 16384, 32 << 10: 256} {
		g := newGate(new(config.Config))
		for name, pool := range map[string]*hookPool{"play": g.playHooks, "publish": g.publishHooks} {
			var log strings.Builder
			g.Log = slog.New(slog.NewTextHandler(&log, nil))
			pool.notices.senders = maxHookCalls // all of which wait for the back end
			for range fitting + 2 {
				g.queue(notice{call: hookCall{name: name}, form: strings.Repeat("x", size)})
			}
			waiting := len(pool.notices.waiting)
			if skipped := strings.Count(log.String(), "a done hook was skipped"); waiting != fitting || skipped != 2 {
				t.Errorf("of %s forms of %d bytes, %d wait and %d were skipped", name, size, waiting, skipped)
			}
		}
	}
}
