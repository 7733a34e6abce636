package auth

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/netip"
	"slices"

	"spillway/internal/config"
)

// Equal compares secrets in a time that tells nothing of them.
func Equal(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}

func checkAddress(address netip.Addr, allow, deny config.Networks) error {
	if deny.Contains(address) || len(allow) > 0 && !allow.Contains(address) {
		return forbidden("this address is not allowed")
	}
	return nil
}

func (a *admission) checkPublisher(settings *config.Config, rule *config.Rule) error {
	r := a.request
	if err := checkAddress(r.Address, rule.PublishAllow, rule.PublishDeny); err != nil {
		return err
	}
	if err := checkPassphrase(rule, r); err != nil {
		return err
	}
	keys := r.Query["key"]
	switch {
	case !rule.HasPublishCredential():
	case rule.PublishKey != "" && slices.ContainsFunc(keys,
		func(key string) bool { return Equal(key, rule.PublishKey) }):
	case r.Login.proves(rule):
	case rule.PublishSecret != "" && (r.Query.Has("token") || rule.PublishKey+rule.PublishUser == "" ||
		slices.ContainsFunc(keys, tokenShape.MatchString)):
		return a.checkPublishToken(settings, rule)
	case rule.PublishKey == "":
		return unauthorized("this stream needs its user and password")
	case len(keys) == 0:
		return unauthorized("this stream needs a key: add ?key=… to its name")
	default:
		return forbidden("the key is wrong")
	}
	return nil
}

func checkPassphrase(rule *config.Rule, r Request) error {
	if r.Unlock == nil {
		return nil
	}
	return r.Unlock(rule.SRTPassphrase)
}

// checkPublishToken takes it as a key too, as some encoders have a field of that name.
func (a *admission) checkPublishToken(settings *config.Config, rule *config.Rule) error {
	r := &a.request
	token, err := findToken(slices.Concat(r.Query["token"], r.Query["key"]), rule.PublishSecret,
		func(granted string) bool {
			return granted == r.Path || settings.IsRendition(r.Path, granted)
		})
	if err != nil {
		return err
	}
	if !token.Publish && settings.IsPlaySecret(rule.PublishSecret) {
		return forbidden("the token is a viewer's")
	}
	a.note(token, rule)
	return nil
}

func fromCDN(rule *config.Rule, r *Request) bool {
	return rule.CDNSecret != "" && Equal(r.CDNSecret, rule.CDNSecret)
}
