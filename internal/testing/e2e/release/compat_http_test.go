package release_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/gorilla/websocket"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

// addFields adds the path and the type of each field in a JSON value.
func (o offered) addFields(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			o.addFields(path+"."+name, field)
		}
	case []any:
		for _, item := range value {
			o.addFields(path+"[]", item)
		}
	case string:
		o.add("%s string", path)
	case float64:
		o.add("%s number", path)
	case bool:
		o.add("%s boolean", path)
	}
}

// tour uses every route of a server, and notes what it is offered. A field that
// is only sometimes there counts once it has been seen, so the tour waits for each.
type tour struct {
	*rig.Server
	t              *testing.T
	routes, fields offered
}

// call takes a route such as "admin GET /api/v1/streams/{path}" and the values of its
// parameters. It returns the body, unless that is a live stream.
func (u tour) call(route, body string, values ...string) string {
	u.t.Helper()
	words := strings.Fields(route)
	url := map[string]string{"public": u.HTTP, "admin": u.Admin}[words[0]] + words[2]
	for i, parameter := range matches(`({\w+})`, url) {
		url = strings.Replace(url, parameter, values[i], 1)
	}
	request, err := http.NewRequestWithContext(u.t.Context(), words[1], url, strings.NewReader(body))
	testkit.Check(u.t, err)
	response, err := rig.Client.Do(request)
	testkit.Check(u.t, err)
	defer response.Body.Close()
	contentType, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
	u.routes.add("%s", strings.TrimSpace(fmt.Sprint(route, " ", response.StatusCode, " ", contentType)))
	if contentType == "video/x-flv" || strings.HasSuffix(words[2], "{path}.mp4") {
		return ""
	}
	data, err := io.ReadAll(response.Body)
	testkit.Check(u.t, err)
	if contentType == "application/json" && len(data) > 0 {
		var value any
		testkit.Check(u.t, json.Unmarshal(data, &value))
		u.fields.addFields(route+" ", value)
	}
	if body != "" && response.StatusCode/100 != 2 {
		u.t.Errorf("%s refuses %s: %s", route, body, data)
	}
	return string(data)
}

// post notes the fields of a request too, as the API refuses those that it does not know.
func (u tour) post(route, body string) string {
	u.t.Helper()
	var value any
	testkit.Check(u.t, json.Unmarshal([]byte(body), &value))
	u.fields.addFields(route+" request ", value)
	return u.call(route, body)
}

// await gets a route until one answer has all the texts.
func (u tour) await(route, path string, texts ...string) (body string) {
	u.t.Helper()
	testkit.Eventually(u.t, fmt.Sprintf("%s shows %v", route, texts), func() bool {
		body = u.call(route, "", path)
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(body, text) })
	})
	return body
}

func (u tour) first(pattern, text string) string {
	u.t.Helper()
	found := matches(pattern, text)
	if len(found) == 0 {
		u.t.Fatalf("no %s in %s", pattern, text)
	}
	return found[0]
}

// webhooks notes the fields of each type of event.
type webhooks struct {
	mu     sync.Mutex
	fields offered
}

func (h *webhooks) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	var event map[string]any
	_ = json.NewDecoder(r.Body).Decode(&event) // what cannot be read is missed in the list
	h.mu.Lock()
	defer h.mu.Unlock()
	h.fields.addFields(fmt.Sprint(event["type"], " "), event)
}

func (h *webhooks) await(t *testing.T, line string) {
	t.Helper()
	testkit.Eventually(t, "a webhook has "+line, func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.fields[line]
	})
}

func TestReleasedRoutesFieldsAndMetricsRemain(t *testing.T) {
	t.Parallel()
	hooks := &webhooks{fields: offered{}}
	backEnd := httptest.NewServer(hooks)
	defer backEnd.Close()
	s := rig.Start(t, append(rig.WriteCertificate(t, t.TempDir(), "test"), "--record-dir="+t.TempDir(), "--grace=0s",
		"--hls-segment=1s", "--webhook="+backEnd.URL, "--webhook-secret=hush", "--srt=127.0.0.1:0")...)
	u := tour{s, t, offered{}, offered{}}

	clip := rig.Clip{KeyEvery: 30, Size: "160x90"}.File(t)
	primary := rig.Publish(t, clip, s.RTMP+"/live/cam", "-stream_loop", "-1")
	s.AwaitState("live/cam", "live")
	backup := rig.Publish(t, clip, s.RTMP+"/live/cam?role=backup", "-stream_loop", "-1")
	rig.Connect(t, s.RTMP+"/live/odd").Stream(oddStream(t))
	s.AwaitState("live/odd", "live")

	u.await("public GET /{path}.json", "live/odd", `"missing_from"`)
	u.streamsAPI()
	u.srtSource(clip)
	u.liveRoutes()
	u.adminRoutes()
	metricsOf(u.call("admin GET /metrics", "")).keeps(t, "metrics.txt")
	hooks.await(t, "stream.health_changed .health.findings[].code string")
	hooks.await(t, "stream.source_changed .id string")

	primary.Kill()
	u.call("admin DELETE /api/v1/clients/{id}", "", u.first(`"id":(\d+),"kind":"publisher"`,
		u.call("admin GET /api/v1/clients?path={path}", "", "live/odd")))
	backup.Kill()
	s.AwaitState("live/cam", "")
	hooks.await(t, "stream.stopped .id string")
	u.recordingRoutes()
	u.clusterRoutes()
	if *record {
		u.coversTheAPI()
	}
	backEnd.Close() // so that no more fields are added
	u.routes.keeps(t, "routes.txt")
	u.fields.keeps(t, "json.txt")
	hooks.fields.keeps(t, "webhooks.txt")
}

// oddStream has a track that FLV viewers go without, and so a finding. Its
// configuration comes again as it loops, which needs a repair.
func oddStream(t *testing.T) (tags []flv.Tag) {
	const loops, length = 60, 2000 // ms
	clip := rig.Tags(t, testkit.Path("testdata", "h264-ac3.flv"))
	for loop := range uint32(loops) {
		for _, tag := range clip {
			if tag.Timestamp < length {
				tag.Timestamp += loop * length
				tags = append(tags, tag)
			}
		}
	}
	return tags
}

func (u tour) streamsAPI() {
	const stream = "admin GET /api/v1/streams/{path}"
	u.await(stream, "live/cam", `"role":"backup"`, `"frame_rate"`, `"history":[{`)
	u.post("admin POST /api/v1/switches", `{"path": "live/cam", "to": "backup"}`)
	u.post("admin POST /api/v1/cues", `{"path": "live/cam", "type": "text", "text": "goal"}`)
	u.post("admin POST /api/v1/cues", `{"path": "live/cam", "type": "ad_start", "duration_seconds": 1, "scte35": ""}`)
	// Nothing listens there, so the push has an error to show.
	push := u.post("admin POST /api/v1/pushes",
		`{"path": "live/cam", "url": "rtmp://`+rig.FreeAddress(u.t)+`/live/key"}`)
	u.await("admin GET /api/v1/pushes", "", `"error"`)
	u.await(stream, "live/cam", `"pinned"`, `"error"`, `"role":"backup","on_air":true`)
	u.await(stream, "live/odd", `"missing_from"`, `"last_at"`, `"findings":[{`)
	u.await("admin GET /api/v1/streams", "", `"error"`, `"findings":[{`)
	u.call("admin DELETE /api/v1/pushes/{id}", "", u.first(`"id":(\d+)`, push))
	u.call(stream, "", "live/absent")
	u.call("admin GET /api/v1/previews/{path}", "", "live/cam")
	u.call("admin GET /api/v1/previews/{path}.flv", "", "live/cam")
	u.call("admin GET /api/v1/previews/{path}.mp4", "", "live/cam")
	u.call("admin GET /api/v1/previews/{path}.json", "", "live/cam")
}

// srtSource has a link, and audio that is left out.
func (u tour) srtSource(clip string) {
	rig.Run(u.t, "ffmpeg", "-nostdin", "-v", "error", "-re", "-stream_loop", "-1", "-i", clip, "-c:v", "copy",
		"-c:a", "mp2", "-f", "mpegts", u.SRT+"?streamid=live/srt")
	u.await("admin GET /api/v1/streams/{path}", "live/srt", `"link"`, `"left_out"`)
}

func (u tour) liveRoutes() {
	for _, path := range []string{
		"/healthz", "/{path}.html", "/{path}.json", "/{path}.flv", "/{path}.m3u8", "/{path}/index.m3u8",
		"/{path}/ll.m3u8", "/{path}/_recordings/rewind.m3u8", "/{path}.mp4", "/{path}/thumbnail.mp4",
		"/_spillway/player.js",
		"/_spillway/assets/players/hls.min.js", "/_spillway/assets/players/mpegts.js",
	} {
		for _, method := range []string{"GET", "HEAD", "OPTIONS"} {
			u.call("public "+method+" "+path, "", "live/cam")
		}
	}
	// CDNs have rules for this folder.
	for _, playlist := range []string{"/live/cam.m3u8", "/live/cam/ll.m3u8"} {
		name := u.first(`/live/cam/_hls/(.*)\.m3u8`, u.MediaURL(playlist))
		u.call("public GET /{path}/_hls/{name}.m3u8", "", "live/cam", name)
	}
	for _, suffix := range []string{".flv", ".mp4"} {
		conn, response, err := websocket.DefaultDialer.Dial("ws://"+rig.Host(u.HTTP)+"/live/cam"+suffix, nil)
		testkit.Check(u.t, err)
		u.routes.add("public GET /{path}%s %d", suffix, response.StatusCode)
		testkit.Check(u.t, conn.Close())
	}
}

func (u tour) adminRoutes() {
	u.call("admin HEAD /healthz", "")
	for _, path := range []string{
		"/", "/healthz", "/api/v1/server", "/api/v1/clients", "/api/v1/openapi.yaml",
		"/debug/pprof/", "/debug/pprof/heap", "/debug/pprof/profile?seconds=1", "/debug/pprof/trace?seconds=0.01",
	} {
		u.call("admin GET "+path, "")
	}
}

func (u tour) recordingRoutes() {
	u.call("admin GET /api/v1/recordings", "")
	id := u.first(`"id":"(\w+)"`, u.await("admin GET /api/v1/recordings?path={path}", "live/cam", `"growing":false`))
	u.call("public GET /{path}/_recordings/{id}.html", "", "live/cam", id)
	for _, folder := range []string{"public GET ", "admin GET /api/v1/recordings"} {
		for _, name := range []string{
			"{id}.m3u8", "{id}.mp4", "{id}.mp4?start=0&end=1", "{id}/000001.flv", "latest.m3u8", "latest.mp4",
		} {
			u.call(folder+"/{path}/_recordings/"+name, "", "live/cam", id)
		}
	}
	u.call("admin GET /api/v1/recordings/{path}/_recordings/{name}", "", "live/cam", "latest/000001.flv")
	u.call("admin DELETE /api/v1/recordings/{path}/_recordings/{name}", "", "live/cam", id)
}

func (u tour) clusterRoutes() {
	address := rig.FreeAddress(u.t)
	host, port, _ := net.SplitHostPort(address)
	redis := rig.Run(u.t, "redis-server", "--bind", host, "--port", port, "--save", "", "--dir", u.t.TempDir())
	rig.AwaitListener(u.t, address)
	u.Server = rig.Start(u.t, "--redis=redis://"+address)
	rig.Connect(u.t, u.RTMP+"/live/cam")
	u.await("admin GET /api/v1/nodes", "", `"live/cam"`)
	u.call("public GET /_spillway/cluster/owner", "") // refused, as only a node may ask
	redis.Kill()
	u.await("admin GET /api/v1/nodes", "", `"redis_error"`)
}

// coversTheAPI keeps a new route from being released with no record.
func (u tour) coversTheAPI() {
	doc, err := openapi3.NewLoader().LoadFromData([]byte(u.Get(u.Admin + "/api/v1/openapi.yaml").Body))
	testkit.Check(u.t, err)
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			start, seen := "admin "+method+" /api/v1"+path+" 2", false
			for line := range u.routes {
				seen = seen || strings.HasPrefix(line, start)
			}
			if !seen {
				u.t.Errorf("the tour leaves out %s %s", method, path)
			}
		}
	}
}

// metricsOf lists our own metrics, each with its type and the names of its labels.
func metricsOf(scrape string) offered {
	metrics := offered{}
	for _, typed := range matches(`(?m)^# TYPE (spillway_.*)`, scrape) {
		name, kind, _ := strings.Cut(typed, " ")
		for _, labels := range matches(`(?m)^`+name+`(?:_count)?({.*}|) `, scrape) {
			metrics.add("%s{%s} %s", name, strings.Join(matches(`(\w+)="`, labels), ","), kind)
		}
	}
	return metrics
}
