package h2

import (
	"cmp"
	"crypto/tls"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// parser makes a connection's requests. A player sends the same fields each time, so
// they are checked once, and its requests share one header, which handlers must not change.
type parser struct {
	remoteAddr string
	tls        *tls.ConnectionState
	decoder    *hpack.Decoder
	maxSize    int

	fields  []hpack.HeaderField // of the last block, unless it was too long
	size    int                 // of those, as RFC 9113 counts it
	regular []hpack.HeaderField // the last that were checked
	header  http.Header         // that they gave, or nil
	length  int64               // that they state, or -1
}

func newParser(secure *tls.Conn, maxSize int) *parser {
	p := &parser{remoteAddr: secure.RemoteAddr().String(), tls: new(secure.ConnectionState()), maxSize: maxSize}
	p.decoder = hpack.NewDecoder(tableSize, func(field hpack.HeaderField) {
		if p.size += int(field.Size()); p.isTooLong() {
			p.decoder.SetEmitEnabled(false)
		} else {
			p.fields = append(p.fields, field)
		}
	})
	p.decoder.SetMaxStringLength(2 * maxSize)
	return p
}

func (p *parser) isTooLong() bool { return p.size > p.maxSize }

// isTrailer is false for a header with a pseudo-field, whose name is not a valid one.
func (p *parser) isTrailer() bool { return !p.isTooLong() && parseHeader(p.fields) != nil }

// decode reads a header to its end. The framer lets nothing come between its frames.
func (p *parser) decode(framer *http2.Framer, first *http2.HeadersFrame) error {
	const frameCost = 256 // so that empty ones cannot come for ever
	clear(p.fields)
	p.fields, p.size = p.fields[:0], 0
	p.decoder.SetEmitEnabled(true)
	fragment, ended := first.HeaderBlockFragment(), first.HeadersEnded()
	for allowed := 2 * p.maxSize; ; {
		if allowed -= max(len(fragment), frameCost); allowed < 0 {
			return http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
		}
		if _, err := p.decoder.Write(fragment); err != nil || ended && p.decoder.Close() != nil {
			return http2.ConnectionError(http2.ErrCodeCompression)
		}
		if ended {
			return nil
		}
		frame, err := framer.ReadFrame()
		next, ok := frame.(*http2.ContinuationFrame)
		if !ok {
			return cmp.Or(err, errProtocol)
		}
		fragment, ended = next.HeaderBlockFragment(), next.HeadersEnded()
	}
}

var pseudoFields = [...]string{":method", ":scheme", ":authority", ":path"}

// request returns nil if the last header breaks the rules of RFC 9113, section 8.
func (p *parser) request(bodiless bool) *http.Request {
	var pseudo [len(pseudoFields)]string
	fields := p.fields
	for ; len(fields) > 0 && fields[0].IsPseudo(); fields = fields[1:] {
		i := slices.Index(pseudoFields[:], fields[0].Name)
		if i < 0 || pseudo[i] != "" {
			return nil
		}
		pseudo[i] = fields[0].Value
	}
	if p.header == nil || !slices.Equal(fields, p.regular) {
		p.regular, p.header = slices.Clone(fields), parseHeader(fields)
		if p.length = -1; !p.parseLength() {
			p.header = nil
		}
	}
	length := p.length
	if bodiless {
		if length > 0 {
			return nil
		}
		length = 0
	}
	method, scheme, host, target := pseudo[0], pseudo[1], pseudo[2], pseudo[3]
	if host == "" {
		host = p.header.Get("Host")
	}
	u, err := url.ParseRequestURI(target)
	if err != nil || p.header == nil || !httpguts.ValidHeaderFieldName(method) ||
		scheme != "https" && scheme != "http" ||
		target[0] != '/' && target != "*" || !httpguts.ValidHostHeader(host) {
		return nil
	}
	return &http.Request{
		Method: method, URL: u, RequestURI: target, Proto: "HTTP/2.0", ProtoMajor: 2, Header: p.header, Host: host,
		Body: http.NoBody, ContentLength: length, RemoteAddr: p.remoteAddr, TLS: p.tls,
	}
}

// parseLength reports whether the header states one length, or none.
func (p *parser) parseLength() bool {
	stated := p.header["Content-Length"]
	if stated == nil {
		return true
	}
	length, err := strconv.ParseUint(stated[0], 10, 63)
	p.length = int64(length)
	return err == nil && len(stated) == 1
}

// isForConnections reports whether a field, in lower case, has a meaning only in HTTP/1.
func isForConnections(name string) bool {
	switch name {
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
		return true
	}
	return false
}

func parseHeader(fields []hpack.HeaderField) http.Header {
	header := make(http.Header, len(fields))
	for _, field := range fields {
		if !httpguts.ValidHeaderFieldName(field.Name) || field.Name != strings.ToLower(field.Name) ||
			!httpguts.ValidHeaderFieldValue(field.Value) || isForConnections(field.Name) ||
			field.Name == "te" && field.Value != "trailers" {
			return nil
		}
		header.Add(field.Name, field.Value)
	}
	if crumbs := header["Cookie"]; len(crumbs) > 1 {
		header.Set("Cookie", strings.Join(crumbs, "; "))
	}
	return header
}
