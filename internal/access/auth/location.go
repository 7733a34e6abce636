package auth

import (
	"errors"
	"net/netip"
	"net/url"
	"path"
	"regexp"
	"strings"

	"spillway/internal/media/stream"
)

// These quote nothing of the Location, which may hold a secret.
var (
	errLoginName = errors.New("it looks like a login page, by its name; exempt the hook's route from the login, or " +
		"send a stream's name with no slash before it")
	errReturnAddress = errors.New("it looks like a login page, by the return address in its query; exempt the hook's " +
		"route from the login, or send a stream's name with no query")
)

var (
	// loginWord is one that marks a login page wherever it stands, as in wp-login.php or /users/sign_in.
	loginWord = regexp.MustCompile(`(?i)(^|[^a-z\d])(user|admin|account)?` +
		`(log|sign)[-_]?(in|on)(page|form)?($|[^a-z\d])`)
	// loginSegment is a word that does so only as a whole part of the path, as in /oauth2/start.
	loginSegment = regexp.MustCompile(`(?i)(^|/)(auth|authenticate|authentication|authori[sz]e|oauth2?|oidc|openid|` +
		`saml2?|sso|sessions?/new|unauthori[sz]ed|access[-_]?denied)($|[/.;])`)
	// returnArgument is what frameworks call the address to go back to.
	returnArgument = regexp.MustCompile(`(?i)^_?(next|rd|continue|destination|goto|came_?from|relaystate|` +
		`(return|redirect|callback|back)([-_]?(to|url|uri|path))?)$`)
	addressValue  = regexp.MustCompile(`(?i)^(/|%2f|https?(:|%3a))`)
	pageExtension = regexp.MustCompile(`(?i)\.(php|aspx?|jsp|do|action|cgi|x?html?)$`)
)

// rename reads a hook's Location: a name within the same app, or an RTMP URL on loopback, which is how back ends of
// nginx-rtmp choose another app. A name may have a slash before it, as web frameworks add one. They answer in the
// same way when the hook's route is behind their login, which must admit nobody.
func rename(streamPath, location string) (string, error) {
	name, query, _ := strings.Cut(location, "?")
	if strings.Contains(name, "://") {
		u, err := url.Parse(name)
		if err != nil || u.Scheme != "rtmp" || !isLoopback(u.Hostname()) {
			return "", errors.New("a URL must start with rtmp://127.0.0.1; if it is a login page, exempt the hook's " +
				"route from the login")
		}
		renamed := strings.TrimPrefix(u.Path, "/")
		return renamed, stream.CheckPath(renamed)
	}
	if decoded, err := url.PathUnescape(name); err == nil {
		name = decoded
	}
	isPlainName := !strings.ContainsAny(name, "/;") && !pageExtension.MatchString(name)
	switch {
	case !isPlainName && (loginWord.MatchString(name) || loginSegment.MatchString(name)):
		return "", errLoginName
	case hasReturnAddress(query, !isPlainName):
		return "", errReturnAddress
	}
	app, _ := path.Split(streamPath)
	renamed := app + strings.TrimPrefix(name, "/")
	return renamed, stream.CheckPath(renamed)
}

// isLoginPage is for an answer whose Location renames nothing, and so may be any URL.
func isLoginPage(location string) bool {
	if u, err := url.Parse(location); err == nil && strings.HasPrefix(u.Scheme, "http") {
		location = u.RequestURI()
	}
	_, err := rename("", location)
	return errors.Is(err, errLoginName) || errors.Is(err, errReturnAddress)
}

// hasReturnAddress takes an argument for one by its name or by its value. After a plain name it takes both.
func hasReturnAddress(query string, eitherWillDo bool) bool {
	for argument := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(argument, "=")
		named := returnArgument.MatchString(name)
		valued := addressValue.MatchString(value)
		if named && valued || eitherWillDo && (named || valued) {
			return true
		}
	}
	return false
}

func isLoopback(host string) bool {
	addr, _ := netip.ParseAddr(host)
	return addr.IsLoopback() || host == "localhost"
}
