package acmecert

import (
	"crypto/tls"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/mholt/acmez/v3/acme"
)

// checkError is the challenges that the authority did not accept.
type checkError struct{ ports, details []string }

func (e checkError) Error() string { return strings.Join(e.details, "; ") }

// refusedCheck reports whether the authority could not verify the name on one port, so that another is worth a try.
func refusedCheck(err error) (acme.Problem, bool) {
	problem, _ := errors.AsType[acme.Problem](err)
	_, ofCheck := problem.Resource.(acme.Authorization)
	return problem, ofCheck && problem.Type != acme.ProblemTypeCAA
}

var userInURL = regexp.MustCompile(`://[^/\s]*@`)

// explain gives a failed order as an operator needs it.
func explain(name string, err error) (cause, advice string) {
	const maxCause = 500 // a wrong URL may answer with a whole page
	check, isCheck := errors.AsType[checkError](err)
	problem, isProblem := errors.AsType[acme.Problem](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case isCheck:
		cause = check.Error()
	case isProblem:
		cause = problem.Detail
	default:
		cause = err.Error()
		if _, rest, found := strings.Cut(cause, "] Obtain: "); found {
			cause = rest
		} else if _, rest, found := strings.Cut(cause, "] Renew: "); found {
			cause = rest
		}
	}
	cause = userInURL.ReplaceAllString(strings.Join(strings.Fields(cause), " "), "://")
	if len(cause) > maxCause {
		cause = strings.ToValidUTF8(cause[:maxCause], "") + "…"
	}
	switch {
	case isCheck:
		advice = fmt.Sprintf("Check that the A and AAAA records of %s point to this machine, and that port %s "+
			"reaches Spillway from the internet.", name, strings.Join(check.ports, " or "))
	case problem.Type == acme.ProblemTypeRateLimited:
		advice = "The authority limits orders. Keep state-dir across restarts, so that the certificate is reused."
	case problem.Type == acme.ProblemTypeCAA:
		advice = "Check that the domain's CAA records allow this authority."
	case problem.Type == acme.ProblemTypeExternalAccountRequired:
		advice = "Set acme-eab-key-id and acme-eab-secret to what this authority has given you."
	case isProblem:
		advice = "Check the domain, acme-directory and acme-email settings, and any acme-eab-key-id and its secret."
	case untrusted:
		advice = "Check the clock and the system's CA certificates, or name the authority's root in acme-ca-cert."
	default:
		advice = "Check acme-directory, and that this machine can look up names and make HTTPS requests."
	}
	return cause, advice
}
