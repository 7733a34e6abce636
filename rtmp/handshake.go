package rtmp

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
)

const (
	version       = 3
	handshakeSize = 1536
	digestSize    = sha256.Size

	clientKey = "Genuine Adobe Flash Player 001"
	serverKey = "Genuine Adobe Flash Media Server 001"
	// keySuffix lengthens either key for signing the second packet.
	keySuffix = "\xF0\xEE\xC2\x4A\x80\x68\xBE\xE8\x2E\x00\xD0\xD1\x02\x9E\x7E\x57" +
		"\x6E\xEC\x5D\x2D\x29\x80\x6F\xAB\x93\xB8\xE6\x36\xCF\xEB\x31\xAE"
)

// digestBases are where the two layouts of a signed first packet keep the
// four bytes that locate its digest.
var digestBases = [2]int{8, 772}

// serverHandshake signs its answer only for a client that signed; any other
// gets the plain echo that it may check. C2 is read but not judged, because
// many clients fill it with anything.
func serverHandshake(r io.Reader, w io.Writer) error {
	c1, err := readFirstPacket(r)
	if err != nil {
		return err
	}
	s1, s2 := randomPacket(), c1
	if digest, base := findDigest(c1, clientKey); digest != nil {
		signFirstPacket(s1, serverKey, base)
		s2 = secondPacket(digest, serverKey)
	}
	if _, err := w.Write(slices.Concat([]byte{version}, s1, s2)); err != nil {
		return err
	}
	_, err = io.ReadFull(r, c1)
	return err
}

// clientHandshake offers a digest and falls back to an echo for a server that
// does not sign.
func clientHandshake(r io.Reader, w io.Writer) error {
	c1 := randomPacket()
	signFirstPacket(c1, clientKey, digestBases[0])
	if _, err := w.Write(append([]byte{version}, c1...)); err != nil {
		return err
	}
	c2, err := readFirstPacket(r)
	if err != nil {
		return err
	}
	if digest, _ := findDigest(c2, serverKey); digest != nil {
		c2 = secondPacket(digest, clientKey)
	}
	if _, err := w.Write(c2); err != nil {
		return err
	}
	_, err = io.ReadFull(r, c1)
	return err
}

// readFirstPacket takes any version below 32, as the specification asks. The
// rest are kept free so that text protocols can be told from RTMP; 0x16 is TLS.
func readFirstPacket(r io.Reader) ([]byte, error) {
	const tlsHandshake = 0x16
	b := make([]byte, handshakeSize)
	if _, err := io.ReadFull(r, b[:1]); err != nil {
		return nil, err
	}
	if b[0] == tlsHandshake {
		return nil, fmt.Errorf("%w: the peer speaks TLS where plain RTMP is expected", ErrProtocol)
	}
	if b[0] >= 32 {
		return nil, fmt.Errorf("%w: the first byte, %#02x, is not an RTMP handshake", ErrProtocol, b[0])
	}
	_, err := io.ReadFull(r, b)
	return b, err
}

func randomPacket() []byte {
	b := make([]byte, handshakeSize)
	rand.Read(b[8:])
	return b
}

func sign(key []byte, parts ...[]byte) []byte {
	mac := hmac.New(sha256.New, key)
	for _, p := range parts {
		mac.Write(p)
	}
	return mac.Sum(nil)
}

// digestOf returns the place of a first packet's digest and its right value.
func digestOf(p []byte, key string, base int) (place, want []byte) {
	at := base + 4 + (int(p[base])+int(p[base+1])+int(p[base+2])+int(p[base+3]))%728
	return p[at : at+digestSize], sign([]byte(key), p[:at], p[at+digestSize:])
}

func signFirstPacket(p []byte, key string, base int) {
	copy(p[4:], []byte{9, 0, 124, 2}) // a version other than zero announces a digest
	copy(digestOf(p, key, base))
}

func findDigest(p []byte, key string) (digest []byte, base int) {
	for _, base := range digestBases {
		if place, want := digestOf(p, key, base); hmac.Equal(place, want) {
			return want, base
		}
	}
	return nil, 0
}

func secondPacket(peerDigest []byte, key string) []byte {
	const body = handshakeSize - digestSize
	p := randomPacket()
	copy(p[body:], sign(sign([]byte(key+keySuffix), peerDigest), p[:body]))
	return p
}
