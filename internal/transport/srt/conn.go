package srt

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"sync"
	"time"

	"github.com/datarhei/gosrt/circular"
	"github.com/datarhei/gosrt/congestion"
	"github.com/datarhei/gosrt/congestion/live"
	"github.com/datarhei/gosrt/crypto"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/media/stream"
	"spillway/internal/media/tssource"
)

const (
	tick = 10 * time.Millisecond
	// ackInterval is longer than libsrt's 10 ms. In live mode an ACK only frees the sender's
	// memory and measures the round trip, and each costs as much as two packets of media.
	ackInterval = 100 * time.Millisecond
	// ackEvery keeps a fast sender's window open.
	ackEvery       = 512 // packets
	keepAlive      = time.Second
	peerTimeout    = 5 * time.Second
	reportInterval = time.Second
	rekeyInterval  = 50 * time.Millisecond // deriving a key takes a while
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
	// Program is the [tssource.Reader]'s. Set it before Feed.
	Program uint16

	terms
	send  func([]byte)
	began time.Time

	mu                sync.Mutex // guards the rest
	buffer            congestion.Receiver
	due               []packet.Packet
	clock             peerClock
	roundTrip         roundTrip
	heardAt, sentAt   time.Duration
	requests          requests
	pushing, shutDown bool

	acks      [64]ack // by number
	lastACK   ack
	confirmed circular.Number

	keys      []byte // the message that last brought new ones
	rekeyedAt time.Duration
}

type ack struct {
	number uint32
	upTo   circular.Number
	at     time.Duration
}

func newConn(t terms, send func([]byte)) *Conn {
	c := &Conn{
		terms: t, send: send, began: time.Now(), confirmed: t.first, lastACK: ack{upTo: t.first},
		roundTrip: roundTrip{mean: 100 * time.Millisecond, variation: 50 * time.Millisecond}, // as libsrt assumes
	}
	c.buffer = live.NewReceiver(live.ReceiveConfig{
		InitialSequenceNumber: t.first, PeriodicNAKInterval: 20_000, OnSendACK: c.acknowledge,
		OnSendNAK: c.request, OnDeliver: func(p packet.Packet) { c.due = append(c.due, p) },
	})
	return c
}

func (c *Conn) now() time.Duration { return time.Since(c.began) }

func micros(d time.Duration) uint64 { return uint64(max(d, 0) / time.Microsecond) }

func (c *Conn) tell(kind packet.CtrlType, detail uint32, body packet.CIF) {
	c.sentAt = c.now()
	c.send(control(packet.PacketHeader{
		ControlType: kind, TypeSpecific: detail, Timestamp: uint32(micros(c.sentAt)), DestinationSocketId: c.peer,
	}, body))
}

// receive takes a datagram from the peer, and keeps none of its memory.
func (c *Conn) receive(datagram []byte) {
	p, err := packet.NewPacketFromData(nil, datagram)
	if err != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heardAt = c.now()
	h := p.Header()
	switch {
	case !h.IsControlPacket && c.decrypt(p) && c.buffer.Stats().PktBuf < window:
		h.PktTsbpdTime = micros(c.clock.arrival(h.Timestamp, c.heardAt, h.RetransmittedPacketFlag) + c.latency)
		c.pushing = true
		c.buffer.Push(p)
		c.pushing = false
		return
	case !h.IsControlPacket:
	case h.ControlType == packet.CTRLTYPE_SHUTDOWN:
		c.shutDown = true
	case h.ControlType == packet.CTRLTYPE_ACKACK:
		c.confirm(h.TypeSpecific)
	case h.ControlType == packet.CTRLTYPE_USER && h.SubType == packet.EXTTYPE_KMREQ:
		c.rekey(datagram)
	}
	p.Decommission()
}

// decrypt reports whether the packet holds media, and is encrypted if and only if that was agreed.
func (c *Conn) decrypt(p packet.Packet) bool {
	h := p.Header()
	if isFEC := h.MessageNumber == 0; isFEC || c.cipher == nil {
		return !isFEC && h.KeyBaseEncryptionFlag == packet.UnencryptedPacket
	}
	return c.cipher.EncryptOrDecryptPayload(p.Data(), h.KeyBaseEncryptionFlag, h.PacketSequenceNumber.Val()) == nil
}

// rekey takes the keys that a sender changes to every few hours, and answers with the same message.
func (c *Conn) rekey(datagram []byte) {
	if message := datagram[headerSize:]; len(message) == 0 || !bytes.Equal(message, c.keys) {
		var keys packet.CIFKeyMaterialExtension
		if c.cipher == nil || c.heardAt-c.rekeyedAt < rekeyInterval || keys.Unmarshal(message) != nil {
			return
		}
		if c.rekeyedAt = c.heardAt; c.cipher.UnmarshalKM(&keys, c.passphrase) != nil {
			return
		}
		c.keys = bytes.Clone(message)
	}
	binary.BigEndian.PutUint16(datagram[2:], packet.EXTTYPE_KMRSP.Value())
	binary.BigEndian.PutUint32(datagram[headerSize-8:], uint32(micros(c.heardAt)))
	binary.BigEndian.PutUint32(datagram[headerSize-4:], c.peer)
	c.send(datagram)
}

func (c *Conn) acknowledge(upTo circular.Number, _ bool) {
	now := c.now()
	early := now-c.lastACK.at < ackInterval && c.lastACK.number > 0 && upTo.Distance(c.lastACK.upTo) < ackEvery
	if early || upTo.Equals(c.confirmed) {
		return
	}
	c.lastACK = ack{number: c.lastACK.number%math.MaxInt32 + 1, upTo: upTo, at: now}
	c.acks[c.lastACK.number%uint32(len(c.acks))] = c.lastACK
	// With less, libsrt would send a packet again only once in each round trip, however often it is asked.
	variation := max(c.roundTrip.variation, c.roundTrip.mean/4)
	packets, bytes, capacity := c.buffer.PacketRate()
	c.tell(packet.CTRLTYPE_ACK, c.lastACK.number, &packet.CIFACK{
		LastACKPacketSequenceNumber: upTo, AvailableBufferSize: uint32(max(window-c.buffer.Stats().PktBuf, 2)),
		RTT: uint32(micros(c.roundTrip.mean)), RTTVar: uint32(micros(variation)),
		PacketsReceivingRate: uint32(packets), ReceivingRate: uint32(bytes), EstimatedLinkCapacity: uint32(capacity),
	})
}

// request is given each new gap, and then all gaps again and again.
func (c *Conn) request(ranges []circular.Number) {
	const maxRanges = 128 // which fit in a packet
	if now := c.now(); c.pushing {
		c.requests.note(ranges[0], now)
	} else {
		ranges = c.requests.askedBy(now-c.roundTrip.overdue(), ranges)
	}
	if len(ranges) > 0 {
		c.tell(packet.CTRLTYPE_NAK, 0, &packet.CIFNAK{LostPacketSequenceNumber: ranges[:min(len(ranges), 2*maxRanges)]})
	}
}

func (c *Conn) confirm(number uint32) {
	if sent := &c.acks[number%uint32(len(c.acks))]; sent.number == number && number != 0 {
		c.roundTrip.add(c.heardAt - sent.at)
		c.buffer.SetNAKInterval(micros(c.roundTrip.nakInterval(c.latency)))
		c.confirmed, sent.number = sent.upTo, 0
	}
}

// collect swaps an empty list for the packets that are due. Those are all of them once the peer has gone.
func (c *Conn) collect(empty []packet.Packet) (due []packet.Packet, end error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.now()
	switch {
	case c.shutDown:
		now, end = now+c.latency, io.EOF
	case now-c.heardAt > peerTimeout:
		now, end = now+c.latency, errSilentPeer
	case now-c.sentAt >= keepAlive:
		c.tell(packet.CTRLTYPE_KEEPALIVE, 0, nil)
	}
	c.buffer.Tick(micros(now))
	due, c.due = c.due, empty
	return due, end
}

func (c *Conn) link(dropped int64) stream.Link {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.buffer.Stats()
	link := stream.Link{
		Latency: c.latency.Seconds(), Received: int64(stats.PktUnique), Lost: int64(stats.PktLoss),
		Retransmitted: int64(stats.PktRetrans), Dropped: dropped,
	}
	if c.roundTrip.measured {
		link.RoundTrip = c.roundTrip.mean.Round(100 * time.Microsecond).Seconds()
	}
	return link
}

// Feed reads the connection's MPEG-TS until either side ends it. It returns io.EOF if the peer has done so properly.
func (c *Conn) Feed(ctx context.Context, write func(stream.Message)) error {
	defer c.hangUp()
	reader := tssource.NewReader(write)
	reader.Program = c.Program
	var packets []packet.Packet
	var dropped int64
	var end error
	timer := time.NewTimer(0)
	defer timer.Stop()
	for next, reportAt := c.first, time.Duration(0); end == nil; {
		select {
		case <-timer.C:
			timer.Reset(tick - time.Since(epoch)%tick)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		packets, end = c.collect(packets[:0])
		for _, p := range packets {
			number := p.Header().PacketSequenceNumber
			if missing := number.Distance(next); missing > 0 {
				dropped += int64(missing)
				reader.Skip(int(min(missing, window)) * packet.MAX_PAYLOAD_SIZE)
			}
			if err := reader.Write(p.Data()); err != nil {
				return err
			}
			next = number.Inc()
			p.Decommission()
		}
		clear(packets)
		if now := c.now(); now >= reportAt {
			reportAt = now + reportInterval
			reader.Report(c.link(dropped))
		}
	}
	reader.Flush()
	return end
}

// epoch keeps all connections' ticks in step, so that the process wakes once for them.
var epoch = time.Now()

// hangUp says so more than once, as nothing confirms it.
func (c *Conn) hangUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := 0; i < 3 && !c.shutDown; i++ {
		c.tell(packet.CTRLTYPE_SHUTDOWN, 0, nil)
	}
}
