package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"
)

// outageLife is how long a failure counts if its hook is not called again, as when that has left the settings.
const outageLife = 5 * time.Minute

// HookOutage is a hook whose last call got no answer, or a server error. It is safe to show.
type HookOutage struct {
	Host  string
	Cause error
	at    time.Time
}

type outages struct {
	mu    sync.Mutex
	byURL map[string]HookOutage
}

// note takes the result of a call. One that was cancelled says nothing of the back end.
func (o *outages) note(hook string, status int, err error) {
	if errors.Is(err, context.Canceled) {
		return
	}
	if err == nil && status >= http.StatusInternalServerError {
		err = fmt.Errorf("status %d", status)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if err == nil {
		delete(o.byURL, hook)
		return
	}
	if o.byURL == nil {
		o.byURL = map[string]HookOutage{}
	}
	o.byURL[hook] = HookOutage{Host: hostOf(hook), Cause: err, at: time.Now()}
}

// HookOutages returns one for each host that has any.
func (g *Gate) HookOutages() []HookOutage {
	o := &g.outages
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.byURL, func(_ string, outage HookOutage) bool { return time.Since(outage.at) > outageLife })
	all := slices.SortedFunc(maps.Values(o.byURL), func(a, b HookOutage) int {
		return cmp.Or(cmp.Compare(a.Host, b.Host), b.at.Compare(a.at))
	})
	return slices.CompactFunc(all, func(a, b HookOutage) bool { return a.Host == b.Host })
}
