package rtsp

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/headers"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"

	"spillway/remux"
)

// ask makes a request again if the camera has refused it only for an old nonce.
func (s *Session) ask(request func() error) (err error) {
	for range 1 + maxRenewals {
		err = request()
		status, refused := errors.AsType[liberrors.ErrClientBadStatusCode](err)
		if !refused || status.Code != base.StatusUnauthorized || !s.talk.login.renewed.Load() {
			break
		}
	}
	return err
}

func (s *Session) play(u *base.URL) error {
	var described *description.Session
	err := s.ask(func() (err error) {
		described, _, err = s.client.Describe(u)
		return err
	})
	offer := s.talk.offer
	if offer != nil && len(offer.media) == 0 {
		return plainError(fmt.Sprintf("the camera offers nothing that can be carried, only %s; set it to H.264",
			cmp.Or(strings.Join(offer.leftOut, ", "), "an empty description")))
	} else if err != nil {
		return err
	}
	leftOut, tracks := offer.leftOut, 0
	for i, m := range offer.media {
		err := s.setUp(described, i)
		_, refused := errors.AsType[liberrors.ErrClientBadStatusCode](err)
		if refused && m.kind == remux.Audio && tracks > 0 {
			leftOut = append(leftOut, "unavailable "+m.name())
			continue
		} else if err != nil {
			return err
		}
		s.locked(func() { s.receiver.add(i, m) })
		tracks++
	}
	for i := len(offer.media); i < len(described.Medias); i++ {
		_ = s.setUp(described, i) // if the connection has failed, PLAY says so
	}
	s.locked(func() { s.receiver.leaveOut(leftOut) })
	return s.ask(func() error {
		_, err := s.client.Play(nil)
		return err
	})
}

// setUp also routes the track's channels or ports to the receiver.
func (s *Session) setUp(described *description.Session, index int) error {
	var response *base.Response
	var transport headers.Transport
	err := s.ask(func() (err error) {
		response, err = s.client.Setup(described.BaseURL, described.Medias[index], 0, 0)
		return err
	})
	if err != nil {
		return err
	} else if err := transport.Unmarshal(response.Header["Transport"]); err != nil {
		return err
	}
	routes := [2]route{{useRTP, uint8(index)}, {useRTCP, uint8(index)}}
	if transport.Profile == headers.TransportProfileSAVP {
		routes = [2]route{{useSRTP, uint8(index)}, {useSRTP, uint8(index)}}
		s.takeDecrypted(described.Medias[index], index)
	}
	if transport.Protocol == headers.TransportProtocolTCP {
		s.locked(func() {
			for i, channel := range transport.InterleavedIDs {
				s.channels[uint8(channel)] = routes[i]
			}
		})
		return nil
	}
	camera := s.senders(transport.Source2)
	for i, port := range s.ports {
		port.route = routes[i]
		port.camera = camera
	}
	return nil
}

// senders returns the addresses from which datagrams are taken. The camera may have named a source.
func (s *Session) senders(source *string) []netip.Addr {
	all := []netip.Addr{s.talk.conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()}
	if source != nil {
		named, _ := net.DefaultResolver.LookupNetIP(s.ctx, "ip", *source) // the client has just found it
		all = slices.Concat(all, named)
	}
	for i, address := range all {
		all[i] = address.Unmap().WithZone("")
	}
	return all
}
