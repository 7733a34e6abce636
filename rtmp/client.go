package rtmp

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"slices"
	"time"

	"spillway/internal/contain"
	"spillway/rtmp/amf"
)

// Dialer opens client connections. The zero value is ready to use.
type Dialer struct {
	// DialContext opens the TCP connection. The default is a net.Dialer's.
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)
	// TLSConfig is for rtmps:// URLs. The default trusts the system's roots.
	TLSConfig *tls.Config
	// Capabilities are stated to the server.
	Capabilities Capabilities
	// Timeout bounds everything up to the start of the stream. The default is 10 seconds.
	Timeout time.Duration
	// Route is sent in connect, for a server of this package to read as [Conn.Route]. Other servers ignore it.
	Route string
}

// Client is a connection that publishes or plays one stream.
type Client struct {
	// Server holds the capabilities that the server stated.
	Server Capabilities

	link        *link
	streamID    uint32
	transaction float64
	early       []Message // media that came before the play's status

	// A publisher has a goroutine that reads. It sets readErr, then closes readDone.
	readDone chan struct{}
	readErr  error
}

// Publish starts publishing to an rtmp:// or rtmps:// URL. A refusal is a
// [*StatusError]. The context matters only until Publish returns. A user and a
// password in the URL answer the challenge that Adobe's server introduced.
func (d *Dialer) Publish(ctx context.Context, rawURL string) (*Client, error) {
	to, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	return d.publish(ctx, to)
}

// PublishKey is like [Dialer.Publish], with a server and a stream key as OBS asks
// for them. The server's path and query are the app. Both are sent exactly as they are given.
func (d *Dialer) PublishKey(ctx context.Context, server, key string) (*Client, error) {
	to, err := parseServer(server, key)
	if err != nil {
		return nil, err
	}
	return d.publish(ctx, to)
}

func (d *Dialer) publish(ctx context.Context, to destination) (*Client, error) {
	c, err := d.open(ctx, to, true)
	if err != nil {
		return nil, err
	}
	c.readDone = make(chan struct{})
	contain.Connection.Go(func() { // answers pings, and notices a refusal or a close
		defer close(c.readDone)
		defer contain.Connection.Catch(&c.readErr)
		for c.readErr == nil {
			_, c.readErr = c.ReadMessage()
		}
	})
	return c, nil
}

// Play starts playing a live stream, and is otherwise like [Dialer.Publish].
func (d *Dialer) Play(ctx context.Context, rawURL string) (*Client, error) {
	from, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	return d.open(ctx, from, false)
}

func (d *Dialer) open(ctx context.Context, to destination, publish bool) (*Client, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(d.Timeout, 10*time.Second))
	defer cancel()
	return logIn(to.site.User, func(appSuffix string) (*Client, error) {
		return d.try(ctx, to.site, to.app+appSuffix, to.name, publish)
	})
}

func (d *Dialer) try(ctx context.Context, u *url.URL, app, name string, publish bool) (*Client, error) {
	conn, err := d.dial(ctx, u)
	if err != nil {
		return nil, err
	}
	keep := contain.Connection.OnDone(ctx, func() { _ = conn.Close() })
	c := &Client{link: newLink(conn)}
	start := c.play
	identity := object("flashVer", "LNX 9,0,124,2 (compatible; Spillway)", "audioCodecs", 0x0FFF, "videoCodecs", 0x00FF)
	if publish {
		start, identity = c.publish, object("type", "nonprivate", "flashVer", "FMLE/3.0 (compatible; Spillway)")
	}
	fields := slices.Concat(object("app", app), identity, object("tcUrl", u.Scheme+"://"+u.Host+"/"+app),
		d.Capabilities.properties())
	if d.Route != "" {
		fields = append(fields, object(routeField, d.Route)...)
	}
	if err = c.connect(fields); err == nil {
		err = start(name)
	}
	if !keep() {
		err = fmt.Errorf("rtmp: waiting for %s: %w", u.Host, ctx.Err())
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return c, nil
}

func (d *Dialer) dial(ctx context.Context, u *url.URL) (net.Conn, error) {
	dial := d.DialContext
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	if u.Scheme == "rtmp" {
		return dial(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "1935")))
	}
	conn, err := dial(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "443")))
	if err != nil {
		return nil, err
	}
	config := cmp.Or(d.TLSConfig.Clone(), &tls.Config{MinVersion: tls.VersionTLS12})
	config.ServerName = cmp.Or(config.ServerName, u.Hostname())
	return tls.Client(conn, config), nil
}

func (c *Client) connect(fields amf.Object) error {
	if err := clientHandshake(c.link.reader.r, c.link.conn); err != nil {
		return err
	}
	c.link.endHandshake()
	if err := c.link.write(control(typeSetChunkSize, outChunkSize)); err != nil {
		return err
	}
	result, err := c.call("connect", fields)
	c.Server = parseCapabilities(append(result.object, amf.AsObject(result.arg(0))...))
	return err
}

func (c *Client) publish(name string) error {
	err := c.link.write(c.command("releaseStream", nil, name), c.command("FCPublish", nil, name))
	if err != nil {
		return err
	}
	return c.start("NetStream.Publish.Start", "publish", 0, nil, name, "live")
}

func (c *Client) play(name string) error {
	const liveOnly, bufferMS = -1000, 1000 // servers expect start in milliseconds
	c.link.reader.expectMedia()
	if err := c.start("NetStream.Play.Start", "play", 0, nil, name, liveOnly); err != nil {
		return err
	}
	return c.link.write(userControl(eventSetBufferLength, c.streamID, bufferMS))
}

// start creates the stream, sends a command on it, and waits for a status.
func (c *Client) start(code string, values ...any) error {
	result, err := c.call("createStream", nil)
	if err != nil {
		return err
	}
	id, _ := amf.AsNumber(result.arg(0))
	c.streamID = uint32(id)
	if err := c.link.write(commandMessage(c.streamID, values...)); err != nil {
		return err
	}
	_, err = c.await(func(cmd command) bool {
		return cmd.name == "onStatus" && amf.AsObject(cmd.arg(0)).Text("code") == code
	})
	return err
}

func (c *Client) command(name string, args ...any) Message {
	c.transaction++
	return commandMessage(0, append([]any{name, c.transaction}, args...)...)
}

func (c *Client) call(name string, args ...any) (command, error) {
	if err := c.link.write(c.command(name, args...)); err != nil {
		return command{}, err
	}
	return c.await(func(cmd command) bool { return cmd.name == "_result" && cmd.transaction == c.transaction })
}

func (c *Client) await(wanted func(command) bool) (command, error) {
	for {
		m, err := c.link.read()
		if err != nil {
			return command{}, err
		}
		if m.isMedia() && len(c.early) < maxEarlyMessages {
			c.early = append(c.early, m)
		}
		if m.Type != typeCommand {
			continue
		}
		cmd, _ := parseCommand(m)
		if err := c.refusal(cmd); err != nil || wanted(cmd) {
			return cmd, err
		}
	}
}

// refusal ignores errors for earlier calls: many servers lack releaseStream and FCPublish.
func (c *Client) refusal(cmd command) error {
	status := amf.AsObject(cmd.arg(0))
	if cmd.name == "_error" && (cmd.transaction == c.transaction || cmd.transaction == 0) ||
		cmd.name == "onStatus" && status.Text("level") == "error" {
		return &StatusError{status.Text("code"), status.Text("description")}
	}
	return nil
}

// ReadMessage returns a playing client's next audio, video or data message,
// or io.EOF once the stream has ended.
func (c *Client) ReadMessage() (Message, error) {
	if len(c.early) > 0 {
		m := c.early[0]
		c.early = c.early[1:]
		return m, nil
	}
	for {
		m, err := c.link.read()
		if err != nil || m.isMedia() {
			return m, err
		}
		if m.Type == typeUserControl {
			if binary.BigEndian.Uint16(m.Payload) == eventStreamEOF &&
				binary.BigEndian.Uint32(m.Payload[2:]) == c.streamID {
				return Message{}, io.EOF
			}
			continue
		}
		if m.Type != typeCommand {
			continue
		}
		cmd, _ := parseCommand(m)
		if err := c.refusal(cmd); err != nil {
			return Message{}, err
		}
		switch amf.AsObject(cmd.arg(0)).Text("code") {
		case "NetStream.Play.Stop", "NetStream.Play.UnpublishNotify":
			return Message{}, io.EOF
		}
	}
}

// WriteMessage sends a publishing client's audio, video or data message. It
// gives up on a server that takes nothing for 10 seconds.
func (c *Client) WriteMessage(m Message) error {
	select {
	case <-c.readDone:
		return c.readErr
	default:
	}
	m.StreamID = c.streamID
	return c.link.write(m)
}

// SetReadDeadline bounds a playing client's calls of ReadMessage. If it passes
// in the middle of a chunk, all later calls fail too.
func (c *Client) SetReadDeadline(t time.Time) error { return c.link.conn.SetReadDeadline(t) }

// Close ends the stream and the connection. A publisher first gives the server
// a moment to read what is on its way.
func (c *Client) Close() error {
	if c.readDone != nil {
		cutOff := contain.Connection.After(lingerTime, func() { _ = c.link.conn.Close() })
		defer cutOff.Stop()
		c.link.answer(commandMessage(0, "deleteStream", 0, nil, float64(c.streamID)))
		if half, ok := c.link.conn.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite() // cutOff ends the wait anyway
		}
		<-c.readDone
	}
	if err := c.link.conn.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}
