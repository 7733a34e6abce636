package rtsp

import (
	"errors"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"
	"github.com/bluenviron/gortsplib/v5/pkg/ntp"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

// takeDecrypted has the client pass on a track of SRTP.
func (s *Session) takeDecrypted(m *description.Media, index int) {
	for _, f := range m.Formats {
		s.client.OnPacketRTP(m, f, func(p *rtp.Packet) {
			s.receive(func(now time.Duration) {
				s.receiver.take(index, packet{
					payload: p.Payload, stamp: p.Timestamp, ssrc: p.SSRC, sequence: p.SequenceNumber,
					payloadType: p.PayloadType, marker: p.Marker, arrival: now,
				})
			})
		})
	}
	s.client.OnPacketRTCP(m, func(p rtcp.Packet) {
		if report, ok := p.(*rtcp.SenderReport); ok {
			s.receive(func(now time.Duration) {
				s.receiver.report(index, senderReport{report.RTPTime, ntp.Decode(report.NTPTime), now})
			})
		}
	})
	s.locked(func() { s.decrypts = true })
}

// undecodable takes the client's word on a packet of SRTP, which does not name the track.
func (s *Session) undecodable(err error) {
	_, foreign := errors.AsType[liberrors.ErrClientRTPPacketUnknownPayloadType](err)
	s.locked(func() {
		if s.decrypts {
			s.receiver.skipEncrypted(foreign)
		}
	})
}
