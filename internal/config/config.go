// Package config holds the settings. Each has one name, which is its flag, its
// key in the file and, in capitals behind SPILLWAY_, its environment variable.
package config

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"time"
)

// Off is the address of a listener that is not wanted.
const Off = "off"

// Config is never changed once it is loaded: a reload makes a new one.
type Config struct {
	Process `embed:""`
	Server  `embed:""`
	// Rule holds for every path that none of Paths matches.
	Rule  `embed:""`
	Paths []PathRule `kong:"-"`

	index *index // of Paths, or nil
}

// Process is the settings that take a restart to change.
type Process struct {
	RTMP  string `name:"rtmp" group:"Listeners" placeholder:"ADDR" check:"address" default:"127.0.0.1:1935" help:"Where encoders publish and RTMP players play (${default})."`
	HTTP  string `name:"http" group:"Listeners" placeholder:"ADDR" check:"address" default:"127.0.0.1:8080" help:"Where HLS, FLV and the player page are served (${default})."`
	Admin string `name:"admin" group:"Listeners" placeholder:"ADDR" check:"address" default:"127.0.0.1:8081" help:"Where the console, API and metrics are served (${default})."`
	RTMPS string `name:"rtmps" group:"Listeners" placeholder:"ADDR" check:"address" default:"off" help:"Where RTMP is served over TLS (${default})."`
	HTTPS string `name:"https" group:"Listeners" placeholder:"ADDR" check:"address" default:"off" help:"Where HTTPS, HTTP/2 and WSS are served (${default})."`
	SRT   string `name:"srt" group:"Listeners" placeholder:"ADDR" check:"address" default:"off" help:"Where encoders publish over SRT, on UDP, such as :9000 (${default})."`

	HTTPIdleTimeout time.Duration `name:"http-idle-timeout" group:"Listeners" placeholder:"TIME" check:"1s..24h" default:"620s" help:"Close an HTTP connection that has had no request for this long. Keep it above your load balancer's (${default})."`
	StandardHTTP    bool          `name:"standard-http" group:"Listeners" help:"Serve HTTP/1.1 and HTTP/2 with Go's net/http alone, which takes more CPU."`

	Domain        []string `name:"domain" group:"Certificates" placeholder:"NAME" check:"domain" help:"Be a public server with this name: listen on ports 80, 443, 1935 and 1936, and get a certificate, which accepts the authority's terms."`
	ACMEDirectory string   `name:"acme-directory" group:"Certificates" placeholder:"URL" check:"https://" default:"https://acme-v02.api.letsencrypt.org/directory" help:"The ACME authority (Let's Encrypt)."`
	ACMECACert    string   `name:"acme-ca-cert" group:"Certificates" placeholder:"FILE" help:"The roots, in PEM, by which to trust that URL in place of the system's."`
	ACMEEmail     string   `name:"acme-email" group:"Certificates" placeholder:"ADDRESS" check:"email" help:"A contact, for an authority that wants one."`
	ACMEEABKeyID  string   `name:"acme-eab-key-id" group:"Certificates" placeholder:"ID" help:"The key ID, for an authority that wants an external account binding."`
	ACMEEABSecret string   `name:"acme-eab-secret" group:"Certificates" placeholder:"SECRET" help:"That binding's HMAC key, in base64."`
	StateDir      string   `name:"state-dir" group:"Certificates" placeholder:"DIR" help:"Where certificates are kept (~/.local/state/spillway)."`

	Demo      bool   `name:"demo" group:"Running" help:"Loop a small clip as live/demo."`
	LogFormat string `name:"log-format" group:"Running" placeholder:"FORMAT" check:"text|json" default:"text" help:"text or json (${default})."`
	RecordDir string `name:"record-dir" group:"Recording" placeholder:"DIR" help:"Record into this folder. Without it, nothing is recorded."`
	Redis     string `name:"redis" group:"Scaling" placeholder:"URL" check:"redis" help:"Join the cluster on this Redis server, Redis Cluster or, with ?master_name=NAME, these Sentinels."`
	Advertise string `name:"advertise" group:"Scaling" placeholder:"ADDR" check:"host" help:"The address at which other nodes reach the HTTP listener."`

	ClusterTLS bool `name:"cluster-tls" group:"Scaling" help:"Talk to other nodes only over TLS. It needs no certificate."`
}

// Server is the settings of the whole server that a reload applies.
type Server struct {
	TLSCert        string   `name:"tls-cert" group:"Certificates" placeholder:"FILE" help:"A certificate chain of your own, in PEM. It is read again when it changes."`
	TLSKey         string   `name:"tls-key" group:"Certificates" placeholder:"FILE" help:"The certificate's private key, in PEM."`
	TrustedProxies Networks `name:"trusted-proxies" group:"Listeners" placeholder:"NETS" help:"Proxies whose forwarded headers and PROXY protocol count."`
	ProxyProtocol  bool     `name:"proxy-protocol" group:"Listeners" help:"Expect a PROXY protocol header from trusted proxies."`
	PublicURL      string   `name:"public-url" group:"Listeners" placeholder:"URL" check:"site" help:"Where viewers reach this server, if that is through a proxy or a CDN. Printed URLs and the console's links use it."`
	URLAliases     []string `name:"url-aliases" group:"Listeners" placeholder:"PREFIX=APP" check:"alias" help:"Serve an app's streams under another URL prefix too, as with /hls=live."`

	LogLevel     string        `name:"log-level" group:"Running" placeholder:"LEVEL" check:"debug|info|warn|error" default:"info" help:"debug, info, warn or error (${default})."`
	DrainTimeout time.Duration `name:"drain-timeout" group:"Running" placeholder:"TIME" check:"0s..24h" default:"3s" help:"The most time from SIGTERM to exit (${default})."`
	BatchDelay   time.Duration `name:"batch-delay" group:"Running" placeholder:"TIME" check:"0s..2s" default:"110ms" help:"The most latency that a busy server adds to save CPU (${default})."`

	AdminToken    string `name:"admin-token" group:"Access" placeholder:"TOKEN" help:"Guard the admin listener. Beyond loopback one is generated if this is not set."`
	Webhook       string `name:"webhook" group:"Hooks" placeholder:"URL" check:"http|https://" help:"POST events as JSON here."`
	WebhookSecret string `name:"webhook-secret" group:"Hooks" placeholder:"SECRET" help:"Sign the events with this."`

	MaxConnections           int `name:"max-connections" group:"Limits" placeholder:"N" help:"Open connections in all. For each limit, 0 means none."`
	MaxConnectionsPerAddress int `name:"max-connections-per-address" group:"Limits" placeholder:"N" help:"Open connections from one address."`
	MaxViewers               int `name:"max-viewers" group:"Limits" placeholder:"N" help:"Viewers in all."`
	MaxViewersPerAddress     int `name:"max-viewers-per-address" group:"Limits" placeholder:"N" help:"Viewers from one address."`
	MaxPublishers            int `name:"max-publishers" group:"Limits" placeholder:"N" help:"Publishers in all."`
	MaxPublishersPerAddress  int `name:"max-publishers-per-address" group:"Limits" placeholder:"N" help:"Publishers from one address."`

	MaxMemory Size `name:"max-memory" group:"Limits" placeholder:"SIZE" check:"memory" help:"Near this, HLS windows shrink and newcomers are refused (80% of the container's or the machine's memory)."`

	RecordMaxAge  time.Duration `name:"record-max-age" group:"Recording" placeholder:"TIME" check:"0s..876000h" help:"Delete recorded files that are older."`
	RecordMaxSize Size          `name:"record-max-size" group:"Recording" placeholder:"SIZE" help:"Delete the oldest recorded files to keep all within this, such as 500GB."`
}

// Rule is the settings that can differ from path to path.
type Rule struct {
	Grace             time.Duration `name:"grace" group:"Streams" placeholder:"TIME" check:"0s..24h" default:"15s" help:"How long viewers wait for a publisher to come back (${default})."`
	PublisherTimeout  time.Duration `name:"publisher-timeout" group:"Streams" placeholder:"TIME" check:"0s..24h" help:"Close a publisher that sends nothing for this long (10s, or 60s for video alone)."`
	SRTLatency        time.Duration `name:"srt-latency" group:"Streams" placeholder:"TIME" check:"20ms..8s" default:"120ms" help:"The least time that SRT has to send lost packets again. An encoder may ask for more (${default})."`
	TSProgram         int           `name:"ts-program" group:"Streams" placeholder:"N" check:"uint16" help:"The number of the program to take from MPEG-TS that has several (the first that is sent)."`
	HLSSegment        time.Duration `name:"hls-segment" group:"Streams" placeholder:"TIME" check:"1s..20s" default:"2s" help:"The length that segments should have (${default})."`
	HLSPart           time.Duration `name:"hls-part" group:"Streams" placeholder:"TIME" check:"100ms..2s" default:"400ms" help:"The length of LL-HLS parts. Shorter ones have less latency, but need nearer viewers (${default})."`
	HLSTargetDuration time.Duration `name:"hls-target-duration" group:"Streams" placeholder:"TIME" check:"0s..20s" help:"Fix the target duration, which otherwise follows the first keyframes."`
	HLSWindow         time.Duration `name:"hls-window" group:"Streams" placeholder:"TIME" check:"1s..1h" help:"How much a playlist lists (16s). If this is set, a stream keeps it even while nobody watches."`
	HLSKeySegments    int           `name:"hls-key-segments" group:"Streams" placeholder:"N" help:"Encrypt HLS with AES-128, with a new key every N segments."`
	PlayerMode        string        `name:"player-mode" group:"Streams" placeholder:"MODE" check:"auto|mp4|ll|hls" default:"auto" help:"The built-in player's first choice: mp4 (WebSocket), ll or hls. auto is mp4, or ll through a CDN."`
	Variants          []string      `name:"variants" group:"Streams" placeholder:"SUFFIX" check:"suffix" help:"Join streams whose names end in these into one ladder, named without them."`

	PublishKey      string   `name:"publish-key" group:"Access" placeholder:"KEY" help:"Encoders must add ?key=KEY."`
	PublishSecret   string   `name:"publish-secret" group:"Access" placeholder:"SECRET" help:"Encoders must add ?token=, a JWT signed with this."`
	PublishUser     string   `name:"publish-user" group:"Access" placeholder:"USER" check:"word" help:"Encoders must give this user and its password."`
	PublishPassword string   `name:"publish-password" group:"Access" placeholder:"PASSWORD" help:"The password of that user."`
	SRTPassphrase   string   `name:"srt-passphrase" group:"Access" placeholder:"SECRET" check:"passphrase" help:"SRT encoders must encrypt with this, of 10 to 80 characters."`
	OpenPublish     bool     `name:"open-publish" group:"Access" help:"Generate no key beyond loopback, so that anyone may publish where none is set."`
	PlaySecret      string   `name:"play-secret" group:"Access" placeholder:"SECRET" help:"Viewers must add ?token=, a JWT signed with this."`
	EndWithToken    bool     `name:"end-with-token" group:"Access" help:"Disconnect a viewer or a publisher when its token expires."`
	CDNSecret       string   `name:"cdn-secret" group:"Access" placeholder:"SECRET" help:"A CDN that sends this as X-CDN-Secret needs no token."`
	PublishAllow    Networks `name:"publish-allow" group:"Access" placeholder:"NETS" help:"Only these networks may publish."`
	PublishDeny     Networks `name:"publish-deny" group:"Access" placeholder:"NETS" help:"These networks may not publish."`
	PlayAllow       Networks `name:"play-allow" group:"Access" placeholder:"NETS" help:"Only these networks may watch."`
	PlayDeny        Networks `name:"play-deny" group:"Access" placeholder:"NETS" help:"These networks may not watch."`
	AllowedOrigins  []string `name:"allowed-origins" group:"Access" placeholder:"URL" check:"origin" help:"Only pages of these sites may play, such as https://example.com."`

	OnPublish     string `name:"on-publish" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Ask this back end before each publish, as nginx-rtmp does."`
	OnPlay        string `name:"on-play" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Ask this back end before each viewer."`
	OnPublishDone string `name:"on-publish-done" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Tell this back end when a publisher leaves."`
	OnPlayDone    string `name:"on-play-done" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Tell this back end when a viewer leaves."`
	OnDone        string `name:"on-done" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Tell this back end when either leaves."`

	OnUpdate       string        `name:"on-update" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Ask this back end now and then whether a publisher or a viewer may stay."`
	UpdateInterval time.Duration `name:"update-interval" group:"Hooks" placeholder:"TIME" check:"1s..24h" default:"30s" help:"How often on-update is asked (${default})."`
	OnRecordDone   string        `name:"on-record-done" group:"Hooks" placeholder:"URL" check:"http|https://" help:"Tell this back end of each recorded file that is finished."`
	HookFormat     string        `name:"hook-format" group:"Hooks" placeholder:"FORMAT" check:"nginx|srs" default:"nginx" help:"nginx posts a form and reads the status. srs posts JSON and reads the body (${default})."`

	Origin   []string `name:"origin" group:"Scaling" placeholder:"URL" check:"source" help:"Pull what is not published here from the first of these that has it."`
	AlwaysOn bool     `name:"always-on" kong:"-"`
	Push     Targets  `name:"push" group:"Scaling" placeholder:"URL" help:"Restream to these servers."`

	Record           string        `name:"record" group:"Recording" placeholder:"WHEN" check:"always|on-request|never" default:"always" help:"always, on-request (publish types record and append) or never (${default})."`
	RecordRollTime   time.Duration `name:"record-roll-time" group:"Recording" placeholder:"TIME" check:"1s..24h" default:"30m" help:"Start a new file after this long (${default})."`
	RecordRollSize   Size          `name:"record-roll-size" group:"Recording" placeholder:"SIZE" default:"2GB" help:"Start a new file at this size (${default})."`
	RecordingsPublic bool          `name:"recordings-public" group:"Recording" default:"true" help:"Serve recordings to viewers. With =false, only the admin listener has them."`
	Rewind           time.Duration `name:"rewind" group:"Recording" placeholder:"TIME" check:"0s..48h" default:"2h" help:"How far back viewers of a recorded stream can go (${default})."`

	SharedObjects bool `name:"shared-objects" group:"Streams" help:"Let RTMP clients use shared objects."`
}

// PathRule is a whole Rule: what the file leaves out has the general value.
type PathRule struct {
	// Match is a path, where * stands for any part of a segment and a last ** for any segments.
	Match string
	Rule
}

// Rules returns every rule, the general one last.
func (c *Config) Rules() (rules []*Rule) {
	for i := range c.Paths {
		rules = append(rules, &c.Paths[i].Rule)
	}
	return append(rules, &c.Rule)
}

// covers takes in a ladder's renditions too, or they would be a way around its rule.
func (p *PathRule) covers(streamPath string) bool {
	if matches(p.Match, streamPath) {
		return true
	}
	ladder, _, isRendition := p.ladder(streamPath)
	return isRendition && matches(p.Match, ladder)
}

func matches(pattern, streamPath string) bool {
	if prefix, deep := strings.CutSuffix(pattern, "**"); deep {
		depth := strings.Count(prefix, "/")
		segments := strings.SplitAfter(streamPath, "/")
		if len(segments) <= depth {
			return false
		}
		pattern, streamPath = prefix, strings.Join(segments[:depth], "")
	}
	matched, _ := path.Match(pattern, streamPath) // patterns are checked as they load
	return matched
}

// Literal reports whether the rule is for just one path.
func (p *PathRule) Literal() bool { return !strings.Contains(p.Match, "*") }

// Ladder returns the ladder that a stream is a rendition of, if any.
func (c *Config) Ladder(streamPath string) (ladder string, rendition int, ok bool) {
	return c.For(streamPath).ladder(streamPath)
}

func (r *Rule) ladder(streamPath string) (ladder string, rendition int, ok bool) {
	for i, suffix := range r.Variants {
		if ladder, ok := strings.CutSuffix(streamPath, suffix); ok && ladder != "" && !strings.HasSuffix(ladder, "/") {
			return ladder, i, true
		}
	}
	return "", 0, false
}

// Window returns how much a playlist lists, and whether only a stream that is watched keeps so much.
func (r *Rule) Window() (length time.Duration, onDemand bool) {
	return cmp.Or(r.HLSWindow, 16*time.Second), r.HLSWindow == 0
}

// LimitsSites reports whether the pages of some sites may not play.
func (r *Rule) LimitsSites() bool {
	return len(r.AllowedOrigins) > 0 && !slices.Contains(r.AllowedOrigins, "*")
}

// Clone returns settings whose rules can be changed without changing these.
func (c *Config) Clone() *Config {
	clone := *c
	clone.Paths = slices.Clone(c.Paths)
	return &clone
}

// FillPublishKeys gives a key to each rule that does not say who may publish. It is for a clone that is not in use yet.
func (c *Config) FillPublishKeys(key func() string) {
	for _, rule := range c.Rules() {
		if !rule.GuardsPublishing() {
			rule.PublishKey = key()
		}
	}
	c.index = newIndex(c.Paths)
}
