package rtsp

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

// dialogue stands between the client and the camera, and puts right what cameras get wrong and the client is
// strict about. Its methods run on the client's goroutine.
type dialogue struct {
	conn    net.Conn
	login   digest
	last    *base.Request
	repeats int    // requests that the client does not know of
	offer   *offer // nil until DESCRIBE has been answered
	life    int    // of the session, in seconds, if the camera has said
	playing atomic.Bool
}

func (d *dialogue) amendRequest(r *base.Request) {
	if d.repeats > 0 {
		renumber(r, d.repeats)
	}
	d.last = r
	d.login.sign(r)
	if r.Method == base.Play {
		d.playing.Store(true)
	}
}

func renumber(r *base.Request, by int) {
	number, _ := strconv.Atoi(r.Header["CSeq"][0]) // the client has written it
	r.Header["CSeq"] = base.HeaderValue{strconv.Itoa(number + by)}
}

// repeatKeepAlive is needed as the client reads no answer to one, and the session may not last until the next.
func (d *dialogue) repeatKeepAlive() {
	d.repeats++
	renumber(d.last, 1)
	d.login.sign(d.last)
	if request, err := d.last.Marshal(); err == nil {
		_ = d.conn.SetWriteDeadline(time.Now().Add(writeWait))
		_, _ = d.conn.Write(request) // the next read fails too
	}
}

func (d *dialogue) isKeepingAlive() bool {
	return d.playing.Load() && (d.last.Method == base.Options || d.last.Method == base.GetParameter)
}

func (d *dialogue) amendResponse(r *base.Response) {
	if r.Header == nil {
		r.Header = base.Header{}
	}
	if session := r.Header["Session"]; len(session) > 0 {
		r.Header["Session"] = base.HeaderValue{d.withEarlyKeepAlive(session[0])}
	}
	if r.StatusCode != base.StatusUnauthorized {
		d.login.noteAcceptance(r.Header["Authentication-Info"])
	}
	switch {
	case r.StatusCode == base.StatusUnauthorized:
		if d.login.noteRefusal(r.Header["WWW-Authenticate"]); d.login.renewed.Load() && d.isKeepingAlive() {
			d.repeatKeepAlive()
		}
	case d.last == nil:
	case d.last.Method == base.Options:
		r.StatusCode = base.StatusOK // nothing depends on it
	case r.StatusCode != base.StatusOK:
	case d.last.Method == base.Describe:
		d.offer = readOffer(string(r.Body))
		r.Body, r.Header["Content-Type"] = d.offer.sdp(), base.HeaderValue{"application/sdp"}
		if at := r.Header["Content-Base"]; len(at) != 1 || !isURL(at[0]) && !strings.HasPrefix(at[0], "/") {
			delete(r.Header, "Content-Base")
		}
	case d.last.Method == base.Setup:
		asked, given := d.last.Header["Transport"], strings.Join(r.Header["Transport"], "")
		if strings.Contains(asked[0], "interleaved") && !strings.Contains(given, "_port") {
			r.Header["Transport"] = base.HeaderValue{withChannels(asked[0], given)}
		}
	}
}

func isURL(text string) bool {
	_, err := base.ParseURL(text)
	return err == nil
}

var (
	sessionTimeout = regexp.MustCompile(`(?i)timeout\s*=\s*(\d{1,6})`)
	channels       = regexp.MustCompile(`interleaved=(\d{1,3})(-\d+)?`)
)

// withChannels keeps nothing of the camera's answer but its choice of channel, if it has made one.
func withChannels(asked, given string) string {
	m := channels.FindStringSubmatch(given)
	if m == nil {
		return asked
	}
	first, _ := strconv.Atoi(m[1]) // the pattern allows only a number
	return channels.ReplaceAllString(asked, fmt.Sprintf("interleaved=%d-%d", first, first+1))
}

// withEarlyKeepAlive has the client renew a session three times in its life, and at least every 5 s, since many
// cameras state a longer life than they give, and the answers show that a slow camera is still there.
// The client takes 5 s off what it is told.
func (d *dialogue) withEarlyKeepAlive(session string) string {
	const margin, longest = 5, 5
	if m := sessionTimeout.FindStringSubmatch(session); m != nil && m[1] != "0" {
		d.life, _ = strconv.Atoi(m[1]) // the pattern allows only a number
	}
	id, _, _ := strings.Cut(session, ";")
	return fmt.Sprintf("%s;timeout=%d", strings.TrimSpace(id), min(cmp.Or(d.life, 3*longest)/3, longest)+margin)
}
