package web

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/go-chi/chi/v5"

	"spillway/internal/access/clients"
	"spillway/internal/config"
	"spillway/internal/media/fanout"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/record"
	"spillway/internal/media/stream"
	"spillway/internal/observe/stats"
	"spillway/internal/transport/cluster"
	"spillway/internal/transport/relay"
)

func (a admin) routes(r chi.Router) {
	r.NotFound(func(w http.ResponseWriter, _ *http.Request) {
		apiError(w, http.StatusNotFound, "there is no such route; see /api/v1/openapi.yaml")
	})
	r.MethodNotAllowed(func(w http.ResponseWriter, _ *http.Request) {
		apiError(w, http.StatusMethodNotAllowed, "the route does not take this method")
	})
	r.Get("/openapi.yaml", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = w.Write(openAPI) // the client has gone
	})
	r.Get("/server", a.getServer)
	r.Get("/streams", a.listStreams)
	r.Get("/streams/*", a.getStream)
	r.Get("/previews/*", a.getPreview)
	r.Post("/switches", a.postSwitch)
	r.Post("/cues", a.postCue)
	r.Get("/clients", a.listClients)
	r.Delete("/clients/{id}", a.deleteClient)
	r.Get("/pushes", a.listPushes)
	r.Post("/pushes", a.postPush)
	r.Delete("/pushes/{id}", a.deletePush)
	r.Get("/nodes", a.listNodes)
	r.Get("/recordings", a.listRecordings)
	r.Get("/recordings/*", a.getRecording)
	r.Delete("/recordings/*", a.deleteRecording)
}

type object = map[string]any

func apiError(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, object{"error": message})
}

// answer gives 204, or the error with that status.
func answer(w http.ResponseWriter, err error, status int) {
	if err != nil {
		apiError(w, status, err.Error())
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

func readBody(w http.ResponseWriter, r *http.Request, into any) bool {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, 128<<10))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if err != nil {
		apiError(w, http.StatusBadRequest, "the body cannot be read: "+err.Error())
	}
	return err == nil
}

// rest is the decoded path after a resource's name.
func rest(r *http.Request, resource string) string {
	return strings.TrimPrefix(r.URL.Path, "/api/v1/"+resource+"/")
}

func pathID(r *http.Request) uint64 {
	id, _ := strconv.ParseUint(chi.URLParam(r, "id"), 10, 64) // nothing has the id 0
	return id
}

func (a admin) getServer(w http.ResponseWriter, _ *http.Request) {
	rule, access := a.Config().For("live/cam"), "open"
	switch {
	case rule.PublishUser != "":
		access = "password"
	case rule.PublishKey != "":
		access = "key"
	case rule.PublishSecret != "":
		access = "token"
	case rule.OnPublish != "":
		access = "hook"
	}
	server := object{
		"version": a.Version, "listeners": a.Listeners, "draining": a.Hub.Draining(), "publish_access": access,
		"recording": a.Recordings != nil, "cluster": a.Cluster != nil,
		"domains": append([]string{}, a.Config().Domain...), "health": a.Health(), "memory": a.Memory.Status(),
	}
	if site := a.Config().PublicURL; site != "" {
		server["public_url"] = strings.TrimRight(site, "/")
	}
	if certificate := a.TLS(); certificate != nil {
		server["certificate"] = certificate
	}
	writeJSON(w, http.StatusOK, server)
}

func (a admin) listStreams(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, object{"streams": a.Streams()})
}

func (a admin) getStream(w http.ResponseWriter, r *http.Request) {
	s := a.live(w, rest(r, "streams"))
	if s == nil {
		return
	}
	described := a.Stream(s)
	writeJSON(w, http.StatusOK, struct {
		stats.Stream
		History []stream.Sample `json:"history"`
	}{described, a.Audience.History(described)})
}

// live answers for itself if there is no such stream.
func (a admin) live(w http.ResponseWriter, path string) *stream.Stream {
	s := a.Hub.Find(path)
	if s == nil || s.Ended() {
		apiError(w, http.StatusNotFound, stream.ErrAbsent.Error())
		return nil
	}
	return s
}

// steerable is like live, for changes that only a stream's owner can make.
func (a admin) steerable(w http.ResponseWriter, path string) *stream.Stream {
	s := a.live(w, path)
	if s != nil && !s.Kind().IsOwned() {
		apiError(w, http.StatusConflict, "another node owns the stream; see /api/v1/nodes")
		return nil
	}
	return s
}

func (a admin) getPreview(w http.ResponseWriter, r *http.Request) {
	streamPath := rest(r, "previews")
	extension := path.Ext(streamPath)
	// A path needs no extension here, so a stream that is itself called x.mp4 keeps its name.
	if extension == ".flv" || (extension == ".mp4" || extension == ".json") && a.Hub.Find(streamPath) == nil {
		streamPath = strings.TrimSuffix(streamPath, extension)
	} else {
		extension = ".flv"
	}
	switch s := a.live(w, streamPath); {
	case s == nil:
	case extension == ".json":
		writeJSON(w, http.StatusOK, a.factsOf(r, s.Status()))
	default:
		liveFiles[extension](a.Life, w, r, fanout.Of(s), func() {})
	}
}

func (a admin) postSwitch(w http.ResponseWriter, r *http.Request) {
	var body struct{ Path, To string }
	if !readBody(w, r, &body) {
		return
	}
	role, known := map[string]stream.Role{"primary": stream.Primary, "backup": stream.Backup, "auto": ""}[body.To]
	if !known {
		apiError(w, http.StatusBadRequest, "to must be primary, backup or auto")
	} else if s := a.steerable(w, body.Path); s != nil {
		answer(w, s.Pin(role), http.StatusConflict)
	}
}

func (a admin) postCue(w http.ResponseWriter, r *http.Request) {
	var body struct {
		Path string
		flvsource.Cue
	}
	if !readBody(w, r, &body) {
		return
	}
	if packet, err := body.Packet(); err != nil {
		apiError(w, http.StatusBadRequest, err.Error())
	} else if s := a.steerable(w, body.Path); s != nil {
		answer(w, s.Insert(packet), http.StatusConflict)
	}
}

func (a admin) listClients(w http.ResponseWriter, r *http.Request) {
	const page = 1000
	path, list := r.URL.Query().Get("path"), []*clients.Client{}
	after, _ := strconv.ParseUint(r.URL.Query().Get("after"), 10, 64) // without one, from the start
	a.Clients.Each(func(c *clients.Client) {
		if (path == "" || c.Path == path) && c.ID > after {
			list = append(list, c)
		}
	})
	slices.SortFunc(list, func(a, b *clients.Client) int { return cmp.Compare(a.ID, b.ID) })
	writeJSON(w, http.StatusOK, object{"clients": list[:min(len(list), page)], "more": len(list) > page})
}

func (a admin) deleteClient(w http.ResponseWriter, r *http.Request) {
	var err error
	if !a.Clients.Disconnect(pathID(r)) {
		err = errors.New("there is no such client")
	}
	answer(w, err, http.StatusNotFound)
}

func (a admin) listPushes(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, object{"pushes": a.Pushes.List()})
}

func (a admin) postPush(w http.ResponseWriter, r *http.Request) {
	var body struct {
		Path string
		config.Target
	}
	if !readBody(w, r, &body) {
		return
	}
	if push, err := a.Pushes.Add(body.Path, body.Target); err != nil {
		apiError(w, http.StatusBadRequest, err.Error())
	} else {
		writeJSON(w, http.StatusCreated, push)
	}
}

func (a admin) deletePush(w http.ResponseWriter, r *http.Request) {
	err, status := a.Pushes.Remove(pathID(r)), http.StatusConflict
	if errors.Is(err, relay.ErrNoPush) {
		status = http.StatusNotFound
	}
	answer(w, err, status)
}

func (a admin) listNodes(w http.ResponseWriter, _ *http.Request) {
	body := object{"nodes": []cluster.Node{}}
	if a.Cluster != nil {
		nodes, err := a.Cluster.Nodes()
		body["nodes"] = nodes
		if err != nil {
			body["redis_error"] = err.Error()
		}
	}
	writeJSON(w, http.StatusOK, body)
}

func (a admin) listRecordings(w http.ResponseWriter, r *http.Request) {
	list := []*record.Recording{}
	if path := r.URL.Query().Get("path"); a.Recordings != nil {
		for _, recording := range a.Recordings.List() {
			if path == "" || recording.Path == path {
				list = append(list, recording)
			}
		}
	}
	writeJSON(w, http.StatusOK, object{"recordings": list})
}

// getRecording serves what the public listener does, with no play token.
func (a admin) getRecording(w http.ResponseWriter, r *http.Request) {
	path, name, _ := strings.Cut(rest(r, "recordings"), "/_recordings/")
	if recording, err := a.selector(path, name).Find(a.Recordings, path); err != nil {
		failWith(w, err)
	} else {
		a.sendRecording(w, r, recording, name, "")
	}
}

func (a admin) deleteRecording(w http.ResponseWriter, r *http.Request) {
	path, id, _ := strings.Cut(rest(r, "recordings"), "/_recordings/")
	if a.Recordings == nil || id == "" {
		answer(w, record.ErrNotFound, http.StatusNotFound)
	} else if recording, err := a.Recordings.Find(path, id); err != nil {
		answer(w, err, http.StatusNotFound)
	} else {
		answer(w, a.Recordings.Delete(recording), http.StatusConflict)
	}
}
