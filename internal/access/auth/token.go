package auth

import (
	"cmp"
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

var tokenParser = jwt.NewParser(jwt.WithValidMethods([]string{"HS256"}), jwt.WithExpirationRequired(),
	jwt.WithJSONNumber())

// tokenShape finds a JWT in other text. Its first two parts are JSON objects in Base64, and so start with "ey".
var tokenShape = regexp.MustCompile(`ey[\w-]{10,}\.ey[\w-]{10,}`)

// Token lets its holder watch one path, or publish to it, until it expires.
type Token struct {
	Path    string
	Expires time.Time
	// Subject says whose it is, for operators to see.
	Subject string
	// Publish tells it from a viewer's, where one secret signs both.
	Publish bool

	text string
}

// Sign returns the token as a JWT.
func (t Token) Sign(secret string) (string, error) {
	claims := jwt.MapClaims{"path": t.Path, "exp": t.Expires.Unix()}
	if t.Subject != "" {
		claims["sub"] = t.Subject
	}
	if t.Publish {
		claims["publish"] = true
	}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
}

// findToken returns the first token that is good, or what is wrong with the first of all.
// A viewer needs several for a ladder whose renditions have different secrets.
func findToken(texts []string, secret string, covers func(path string) bool) (_ Token, first error) {
	const maxTokens = 8
	for _, text := range texts[:min(len(texts), maxTokens)] {
		token, err := readToken(text, secret)
		if err == nil && covers(token.Path) {
			return token, nil
		}
		first = cmp.Or(first, err, forbidden("the token is for another stream"))
	}
	return Token{}, cmp.Or(first, errNoToken)
}

var errNoToken = unauthorized("this stream needs a token: add ?token=…")

func readToken(text, secret string) (Token, error) {
	const maxSubject = 200
	if text == "" {
		return Token{}, errNoToken
	}
	claims := jwt.MapClaims{} // a struct would refuse a back end's other claims, such as a numeric sub
	_, err := tokenParser.ParseWithClaims(text, claims, func(*jwt.Token) (any, error) { return []byte(secret), nil })
	if errors.Is(err, jwt.ErrTokenExpired) {
		return Token{}, unauthorized("the token has expired")
	} else if err != nil {
		return Token{}, unauthorized("the token is not valid: it must be an HS256 JWT with path and exp, signed with " +
			"the stream's secret")
	}
	granted, _ := claims["path"].(string)
	expires, _ := claims.GetExpirationTime() // the parser has required it
	subject, _ := claims["sub"].(string)
	if number, ok := claims["sub"].(json.Number); ok {
		subject = number.String()
	}
	return Token{
		Path: strings.TrimPrefix(granted, "/"), Expires: expires.Time, Publish: claims["publish"] == true, text: text,
		Subject: strings.ToValidUTF8(strings.Clone(subject[:min(len(subject), maxSubject)]), ""),
	}, nil
}
