package srt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/datarhei/gosrt/circular"
	"github.com/datarhei/gosrt/crypto"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/contain"
)

const (
	keepAlive     = time.Second
	peerTimeout   = 5 * time.Second
	rekeyInterval = 50 * time.Millisecond // deriving a key takes a while
)

var errSilentPeer = errors.New("nothing has come over SRT for 5 s")

// terms are what a handshake has agreed.
type terms struct {
	peer       uint32 // its socket
	first      circular.Number
	latency    time.Duration
	cipher     crypto.Crypto // or nil
	passphrase string
}

// Conn receives one stream.
type Conn struct {
	// Program is the number of the one to take from its MPEG-TS, or 0 for the first. Set it before Feed.
	Program uint16

	terms
	send   func([]byte)
	began  time.Time
	ticker *ticker
	// scope ends only this connection, from the goroutines that it shares with others.
	scope contain.Scope
	// wake tells Feed that it has something to do.
	wake chan struct{}

	mu              sync.Mutex // guards the rest
	buffer          buffer
	clock           peerClock
	feedback        feedback
	heardAt, sentAt time.Duration
	reportAt        time.Duration
	retransmitted   int64
	// end is why the connection is over, and io.EOF if the peer has said so.
	end error

	keys      []byte // the message that last brought new ones
	rekeyedAt time.Duration
}

func newConn(t terms, shared *ticker, send func([]byte)) *Conn {
	c := &Conn{
		terms: t, send: send, began: time.Now(), ticker: shared, wake: make(chan struct{}, 1),
		buffer: newBuffer(t.first.Val()), feedback: newFeedback(position(t.first.Val())),
	}
	c.scope = contain.Source.Ending(c.fail)
	return c
}

func (c *Conn) now() time.Duration { return time.Since(c.began) }

func micros(d time.Duration) uint32 { return uint32(max(d, 0) / time.Microsecond) }

// fail follows a panic, after which what is held cannot be relied on.
func (c *Conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.end = cause
	c.buffer = newBuffer(0)
	c.rouse()
}

func (c *Conn) rouse() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Conn) tell(kind packet.CtrlType, detail uint32, body packet.CIF) {
	c.sentAt = c.now()
	c.send(control(packet.PacketHeader{
		ControlType: kind, TypeSpecific: detail, Timestamp: micros(c.sentAt), DestinationSocketId: c.peer,
	}, body))
}

// receive takes a datagram from the peer, and keeps none of its memory.
func (c *Conn) receive(d datagram, at time.Time) {
	defer c.scope.Catch(nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.end != nil {
		return
	}
	c.heardAt = max(at.Sub(c.began), 0)
	switch {
	case !d.isControl():
		c.receiveData(d)
	case d.controlType() == packet.CTRLTYPE_SHUTDOWN:
		c.end = io.EOF
	case d.controlType() == packet.CTRLTYPE_ACKACK:
		c.confirm(d.detail())
	case d.controlType() == packet.CTRLTYPE_USER && d.subtype() == packet.EXTTYPE_KMREQ:
		c.rekey(d)
	}
}

// receiveData takes only media, which must be encrypted if and only if that was agreed.
func (c *Conn) receiveData(d datagram) {
	if d.isFEC() || (c.cipher == nil) != (d.key() == packet.UnencryptedPacket) {
		return
	}
	if d.isRetransmitted() {
		c.retransmitted++
	}
	at := c.buffer.next.near(d.number())
	c.feedback.rates.add(at, len(d.body()), c.heardAt, d.isRetransmitted())
	if !c.buffer.wants(at) {
		return
	}
	p := payloads.Get().(*payload)
	p.size = copy(p.bytes[:], d.body())
	if c.cipher != nil && c.cipher.EncryptOrDecryptPayload(p.data(), d.key(), d.number()) != nil {
		p.release()
		return
	}
	due := c.clock.arrival(d.timestamp(), c.heardAt, d.isRetransmitted()) + c.latency
	if gap, opened := c.buffer.put(at, p, due, c.heardAt); opened {
		c.request([]span{gap})
	}
}

// rekey takes the keys that a sender changes to every few hours, and answers with the same message.
func (c *Conn) rekey(d datagram) {
	if message := d.body(); len(message) == 0 || !bytes.Equal(message, c.keys) {
		var keys packet.CIFKeyMaterialExtension
		if c.cipher == nil || c.heardAt-c.rekeyedAt < rekeyInterval || keys.Unmarshal(message) != nil {
			return
		}
		if c.rekeyedAt = c.heardAt; c.cipher.UnmarshalKM(&keys, c.passphrase) != nil {
			return
		}
		c.keys = bytes.Clone(message)
	}
	binary.BigEndian.PutUint16(d[2:], packet.EXTTYPE_KMRSP.Value())
	binary.BigEndian.PutUint32(d[headerSize-8:], micros(c.heardAt))
	binary.BigEndian.PutUint32(d[headerSize-4:], c.peer)
	c.send(d)
}

// tick sends what is due to the peer, and wakes Feed if that has something to do.
func (c *Conn) tick(at time.Time) {
	defer c.scope.Catch(nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	now := at.Sub(c.began)
	if c.end == nil && now-c.heardAt > peerTimeout {
		c.end = errSilentPeer
	}
	if c.end != nil {
		c.rouse()
		return
	}
	c.acknowledge(now)
	c.requestOverdue(now)
	if now-c.sentAt >= keepAlive {
		c.tell(packet.CTRLTYPE_KEEPALIVE, 0, nil)
	}
	if _, due := c.buffer.firstDue(now); due || now >= c.reportAt {
		c.rouse()
	}
}

// hangUp says so more than once, as nothing confirms it.
func (c *Conn) hangUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := 0; i < 3 && !errors.Is(c.end, io.EOF); i++ {
		c.tell(packet.CTRLTYPE_SHUTDOWN, 0, nil)
	}
}
