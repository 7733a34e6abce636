package auth

import (
	"crypto/hmac"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"time"

	"spillway/internal/config"
)

// Adobe's challenge takes three connections: one that is told to log in, one
// that names the user and gets a challenge, and one that answers it. Clients
// search the refusals for these very words.
const (
	adobeRefusal  = "[ AccessManager.Reject ] : [ authmod=adobe ] : ?reason="
	adobeNeedAuth = "[ AccessManager.Reject ] : [ code=403 need auth; authmod=adobe ] : "

	challengeLife = 30 * time.Second
)

// Login is an answer to a challenge, or a password.
type Login struct{ user, challenge, nonce, response, password string }

// PlainLogin is for a protocol that has no challenge.
func PlainLogin(user, password string) Login { return Login{user: user, password: password} }

// LoginOf reads the query of an RTMP connection that [Gate.Connect] has admitted.
func LoginOf(query url.Values) Login {
	if query.Get("authmod") != "adobe" {
		return Login{}
	}
	return Login{query.Get("user"), query.Get("opaque"), query.Get("challenge"), query.Get("response"), ""}
}

// proves uses the challenge as the salt too, so nothing is kept between the connections.
func (l Login) proves(rule *config.Rule) bool {
	hash := func(s string) string {
		sum := md5.Sum([]byte(s)) // the protocol has no other
		return base64.StdEncoding.EncodeToString(sum[:])
	}
	if l.password != "" {
		return l.user == rule.PublishUser && Equal(l.password, rule.PublishPassword)
	}
	return l.user != "" && l.user == rule.PublishUser &&
		Equal(l.response, hash(hash(l.user+l.challenge+rule.PublishPassword)+l.challenge+l.nonce))
}

// Connect runs the challenge, which comes before the client names its stream.
// So it is put to every encoder that connects to an app with a user, unless
// the app's query has a key.
func (g *Gate) Connect(address netip.Addr, app string, query url.Values, isEncoder bool) error {
	settings, login := g.Config(), LoginOf(query)
	switch {
	case login.response != "":
		rules := settings.RulesOfUser(login.user)
		if !slices.ContainsFunc(rules, login.proves) || !g.challenges.redeem(login.challenge) {
			g.Refusals.Add(1)
			g.Log.Warn("publisher refused", "address", address, "cause", "the user or the password is wrong")
			return errors.New(adobeRefusal + "authfailed")
		}
	case !isEncoder || query.Has("key") || query.Has("token") || !settings.HasUserIn(app):
	case login.user == "":
		g.Log.Info("an encoder was asked for its user and password; one that has none gives up", "address", address)
		return errors.New(adobeNeedAuth)
	default:
		const format = "%sneedauth&user=%s&salt=%s&challenge=%[3]s&opaque=%[3]s"
		return fmt.Errorf(format, adobeRefusal, url.PathEscape(login.user), g.challenges.issue())
	}
	return nil
}

// challenges are signed, so only those that have been answered take memory.
type challenges struct {
	mu     sync.Mutex
	secret string
	used   map[string]time.Time
}

func (c *challenges) sign(stamp []byte) string {
	if c.secret == "" {
		c.secret, c.used = rand.Text(), map[string]time.Time{}
	}
	mac := hmac.New(sha256.New, []byte(c.secret))
	mac.Write(stamp)
	return hex.EncodeToString(mac.Sum(stamp)[:16])
}

func (c *challenges) issue() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sign(binary.BigEndian.AppendUint64(nil, uint64(time.Now().UnixNano())))
}

// redeem works once for each challenge, so an overheard answer is of no use.
func (c *challenges) redeem(challenge string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	raw, err := hex.DecodeString(challenge)
	if err != nil || len(raw) < 8 || !Equal(challenge, c.sign(raw[:8:8])) {
		return false
	}
	maps.DeleteFunc(c.used, func(_ string, issued time.Time) bool { return time.Since(issued) > challengeLife })
	_, used := c.used[challenge]
	c.used[challenge] = time.Unix(0, int64(binary.BigEndian.Uint64(raw)))
	return !used && time.Since(c.used[challenge]) <= challengeLife
}
