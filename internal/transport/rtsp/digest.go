package rtsp

import (
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

// digest answers the newest challenge (RFC 7616). The client's own answer knows no qop and no opaque, and stays
// with the first nonce.
type digest struct {
	user      *url.Userinfo
	challenge map[string]string
	uses      int

	accepted bool // the password, at some time
	refusals int  // in a row
	// renewed says that the last refusal was only for the nonce, so that the request is worth making again.
	renewed atomic.Bool
}

// maxRenewals bounds the tries at a camera that calls every nonce stale.
const maxRenewals = 3

var parameter = regexp.MustCompile(`(\w+)\s*=\s*(?:"([^"]*)"|([^,\s]*))`)

func parameters(text string) map[string]string {
	fields := map[string]string{}
	for _, m := range parameter.FindAllStringSubmatch(text, -1) {
		fields[strings.ToLower(m[1])] = m[2] + m[3]
	}
	return fields
}

// noteRefusal takes MD5 where there is a choice, since cameras that offer SHA-256 beside it do not all accept that.
// Not all say that a nonce is stale, so a new one is also tried once with a password that has been accepted.
func (d *digest) noteRefusal(challenges []string) {
	var chosen map[string]string
	for _, text := range challenges {
		fields := parameters(text)
		algorithm := strings.ToUpper(fields["algorithm"])
		if strings.HasPrefix(text, "Digest") &&
			(algorithm == "" || algorithm == "MD5" || algorithm == "SHA-256" && chosen == nil) {
			chosen = fields
		}
	}
	d.refusals++
	isStale := strings.EqualFold(chosen["stale"], "true") && d.refusals <= maxRenewals
	isNew := (d.accepted || d.challenge == nil) && chosen["nonce"] != d.challenge["nonce"] && d.refusals == 1
	d.renewed.Store(chosen != nil && d.user != nil && (isStale || isNew))
	d.challenge = chosen
	d.uses = 0
}

// noteAcceptance takes any other answer, which may name the next nonce.
func (d *digest) noteAcceptance(information []string) {
	d.refusals = 0
	if d.accepted = d.challenge != nil; !d.accepted {
		return
	}
	if next := parameters(strings.Join(information, ","))["nextnonce"]; next != "" && next != d.challenge["nonce"] {
		d.challenge["nonce"] = next
		d.uses = 0
	}
}

func (d *digest) sign(r *base.Request) {
	c := d.challenge
	if c == nil || d.user == nil {
		return
	}
	hash := func(parts ...string) string {
		text := []byte(strings.Join(parts, ":"))
		if strings.EqualFold(c["algorithm"], "SHA-256") {
			return fmt.Sprintf("%x", sha256.Sum256(text))
		}
		return fmt.Sprintf("%x", md5.Sum(text))
	}
	password, _ := d.user.Password()
	uri, nonce := r.URL.CloneWithoutCredentials().String(), c["nonce"]
	header := fmt.Sprintf(`Digest username="%s", realm="%s", nonce="%s", uri="%s"`,
		strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(d.user.Username()), c["realm"], nonce, uri)
	if strings.Contains(c["qop"], "auth") {
		d.uses++
		count, own := fmt.Sprintf("%08x", d.uses), rand.Text()
		header += fmt.Sprintf(`, qop=auth, nc=%s, cnonce="%s"`, count, own)
		nonce += ":" + count + ":" + own + ":auth"
	}
	header += fmt.Sprintf(`, response="%s"`,
		hash(hash(d.user.Username(), c["realm"], password), nonce, hash(string(r.Method), uri)))
	if opaque, given := c["opaque"]; given {
		header += fmt.Sprintf(`, opaque="%s"`, opaque)
	}
	if algorithm := c["algorithm"]; algorithm != "" {
		header += ", algorithm=" + algorithm
	}
	r.Header["Authorization"] = base.HeaderValue{header}
}
