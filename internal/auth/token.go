package auth

import (
	"errors"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

type claims struct {
	Path string `json:"path"`
	jwt.RegisteredClaims
}

var tokenParser = jwt.NewParser(jwt.WithValidMethods([]string{"HS256"}), jwt.WithExpirationRequired())

// NewToken returns a token that lets its holder watch one path until it expires.
func NewToken(secret, path string, expires time.Time) (string, error) {
	c := claims{path, jwt.RegisteredClaims{ExpiresAt: jwt.NewNumericDate(expires)}}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString([]byte(secret))
}

func checkToken(token, secret, path string) error {
	if token == "" {
		return unauthorized("this stream needs a token: add ?token=…")
	}
	var c claims
	switch _, err := tokenParser.ParseWithClaims(token, &c, func(*jwt.Token) (any, error) { return []byte(secret), nil }); {
	case errors.Is(err, jwt.ErrTokenExpired):
		return unauthorized("the token has expired")
	case err != nil:
		return unauthorized("the token is not valid: it must be an HS256 JWT with path and exp, signed with the play secret")
	case strings.TrimPrefix(c.Path, "/") != path:
		return forbidden("the token is for another stream")
	}
	return nil
}
