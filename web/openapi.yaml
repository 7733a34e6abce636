openapi: 3.0.3
info:
  title: Spillway
  version: "1"
  description: >-
    The admin API, served on the admin listener. Later releases may add fields and routes, but
    never remove them. A {path} is a stream's path with its slashes, such as live/cam.
servers: [{url: /api/v1}]
security: [{}, {token: []}]
paths:
  /openapi.yaml:
    get:
      summary: Get this OpenAPI document.
      responses:
        "200": {description: The file.}
  /server:
    get:
      summary: Get the version, the listeners, the enabled features and the server's health.
      responses:
        "200":
          description: The server.
          content: {application/json: {schema: {$ref: "#/components/schemas/Server"}}}
  /streams:
    get:
      summary: List the streams on this node, sorted by path.
      responses:
        "200":
          description: The streams, without their history.
          content:
            application/json:
              schema:
                type: object
                required: [streams]
                properties:
                  streams: {type: array, items: {$ref: "#/components/schemas/Stream"}}
  /streams/{path}:
    parameters: [{$ref: "#/components/parameters/Path"}]
    get:
      summary: Get one stream, with two minutes of history.
      responses:
        "200":
          description: The stream.
          content: {application/json: {schema: {$ref: "#/components/schemas/Stream"}}}
        "404": {$ref: "#/components/responses/Error"}
  /previews/{path}:
    parameters: [{$ref: "#/components/parameters/Path"}]
    get:
      summary: Play the stream without a play token, over HTTP or WebSocket. The path may end in .flv, in .mp4 for fMP4, or in .json for what the player needs to know.
      responses:
        "200": {description: The live stream.}
        "404": {$ref: "#/components/responses/Error"}
  /switches:
    post:
      summary: Switch to a source at its next keyframe. The other source still takes over if it fails.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [path, to]
              properties:
                path: {type: string}
                to: {type: string, enum: [primary, backup, auto]}
      responses:
        "204": {description: The request succeeded.}
        "400": {$ref: "#/components/responses/Error"}
        "404": {$ref: "#/components/responses/Error"}
        "409": {$ref: "#/components/responses/Error"}
  /cues:
    post:
      summary: Insert timed metadata or an ad marker at the latest frame.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [path, type]
              properties:
                path: {type: string}
                type: {type: string, enum: [text, ad_start, ad_end]}
                text: {type: string}
                duration_seconds: {type: number, description: The ad break ends automatically after this duration.}
                scte35: {type: string, description: A complete SCTE-35 section in base64 or hex.}
      responses:
        "204": {description: The request succeeded.}
        "400": {$ref: "#/components/responses/Error"}
        "404": {$ref: "#/components/responses/Error"}
        "409": {$ref: "#/components/responses/Error"}
  /clients:
    get:
      summary: List publishers and viewers, oldest first, 1,000 per page.
      description: HLS viewers are listed only when a hook or a viewer limit tracks them.
      parameters:
        - {name: path, in: query, schema: {type: string}}
        - {name: after, in: query, description: The last id on the previous page., schema: {type: integer}}
      responses:
        "200":
          description: The clients.
          content:
            application/json:
              schema:
                type: object
                required: [clients, more]
                properties:
                  clients: {type: array, items: {$ref: "#/components/schemas/Client"}}
                  more: {type: boolean}
  /clients/{id}:
    parameters: [{$ref: "#/components/parameters/ID"}]
    delete:
      summary: Disconnect a client. An HLS viewer is blocked for a minute.
      responses:
        "204": {description: The request succeeded.}
        "404": {$ref: "#/components/responses/Error"}
  /pushes:
    get:
      summary: List the restreams (pushes).
      responses:
        "200":
          description: The restreams.
          content:
            application/json:
              schema:
                type: object
                required: [pushes]
                properties:
                  pushes: {type: array, items: {$ref: "#/components/schemas/Push"}}
    post:
      summary: Restream a path whenever it is live, until the restream is deleted or the server stops.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [path]
              description: Give url, or else server and key.
              properties:
                path: {type: string}
                name: {type: string}
                url: {type: string, example: "rtmps://live.example.com/app/KEY"}
                server: {type: string, example: "rtmps://live.example.com/app"}
                key: {type: string}
                user: {type: string}
                password: {type: string}
      responses:
        "201":
          description: The restream.
          content: {application/json: {schema: {$ref: "#/components/schemas/Push"}}}
        "400": {$ref: "#/components/responses/Error"}
  /pushes/{id}:
    parameters: [{$ref: "#/components/parameters/ID"}]
    delete:
      summary: Delete a restream that was added through the API.
      responses:
        "204": {description: The request succeeded.}
        "404": {$ref: "#/components/responses/Error"}
        "409": {$ref: "#/components/responses/Error"}
  /nodes:
    get:
      summary: List the cluster's nodes and the streams that each one owns. The list is empty without a cluster.
      responses:
        "200":
          description: The last known state of the nodes.
          content:
            application/json:
              schema:
                type: object
                required: [nodes]
                properties:
                  nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
                  redis_error: {type: string}
  /recordings:
    get:
      summary: List the recordings on this node, newest first.
      parameters: [{name: path, in: query, schema: {type: string}}]
      responses:
        "200":
          description: The recordings.
          content:
            application/json:
              schema:
                type: object
                required: [recordings]
                properties:
                  recordings: {type: array, items: {$ref: "#/components/schemas/Recording"}}
  /recordings/{path}/_recordings/{name}:
    parameters:
      - {$ref: "#/components/parameters/Path"}
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      summary: Get ID.m3u8, ID.mp4 or ID/000001.flv, as on the public listener but without a play token.
      responses:
        "200": {description: The playlist or the file.}
        "400": {description: The time range is invalid.}
        "404": {description: There is no such recording.}
    delete:
      summary: Delete a recording. The name parameter is the recording's id.
      responses:
        "204": {description: The request succeeded.}
        "404": {$ref: "#/components/responses/Error"}
        "409": {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  parameters:
    Path: {name: path, in: path, required: true, schema: {type: string}}
    ID: {name: id, in: path, required: true, schema: {type: integer}}
  responses:
    Error:
      description: The reason for the failure. Any route may also return 401 or 403 in this format.
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error: {type: string}
  schemas:
    Server:
      type: object
      required: [version, listeners, draining, publish_access, recording, cluster, domains, health, memory]
      properties:
        version: {type: string}
        listeners: {type: object, additionalProperties: {type: string}}
        draining: {type: boolean}
        publish_access: {type: string, enum: [open, key, token, password, hook], description: What a publisher of live/cam needs.}
        recording: {type: boolean}
        cluster: {type: boolean}
        public_url: {type: string, description: "The setting public-url, if it is set."}
        domains: {type: array, items: {type: string}, description: The names in the domain setting.}
        health: {$ref: "#/components/schemas/Health"}
        memory:
          type: object
          required: [state, used_bytes, limit_bytes, evictions]
          properties:
            state: {type: string, enum: [ample, low, full], description: "When low, HLS windows are short. When full, newcomers are refused too."}
            used_bytes: {type: integer}
            limit_bytes: {type: integer, description: "The max-memory in force, or 0 for none."}
            evictions: {type: integer, description: The streams that have been dropped for lack of memory.}
        certificate:
          type: object
          description: >-
            The names of all certificates that the TLS listeners use, with the issuer and the expiry of the one that
            expires first. It is left out while there is none.
          required: [names, issuer, expires_at, automatic]
          properties:
            names: {type: array, items: {type: string}}
            issuer: {type: string}
            expires_at: {type: string, format: date-time}
            automatic: {type: boolean, description: Whether the server renews it by ACME.}
    Stream:
      type: object
      required: [path, state, tracks, captions, sources, source_changes, repairs, received_bytes, sent_bytes, viewers, health, recording, pushes]
      properties:
        path: {type: string}
        state: {type: string, enum: [starting, live, waiting, ended]}
        started_at: {type: string, format: date-time}
        tracks: {type: array, items: {$ref: "#/components/schemas/Track"}}
        captions: {type: boolean}
        sources: {type: array, items: {$ref: "#/components/schemas/Source"}}
        pinned: {type: string, enum: [primary, backup]}
        source_changes: {type: integer}
        repairs:
          type: array
          items:
            type: object
            required: [kind, count, last_at]
            properties:
              kind: {type: string}
              count: {type: integer}
              last_at: {type: string, format: date-time}
        received_bytes: {type: integer}
        sent_bytes: {type: integer}
        readers: {type: integer, description: "The viewers, restreams and other servers that are sent each frame as it comes. HLS is not counted."}
        viewers:
          type: object
          required: [total, hls, flv, websocket, rtmp]
          properties:
            total: {type: integer}
            hls: {type: integer, description: Estimated from the rate at which media is downloaded.}
            flv: {type: integer}
            mp4: {type: integer, description: Over HTTP. Those on a WebSocket count as websocket.}
            websocket: {type: integer}
            rtmp: {type: integer}
        health: {$ref: "#/components/schemas/Health"}
        recording: {type: boolean}
        pushes: {type: array, items: {$ref: "#/components/schemas/Push"}}
        history:
          type: array
          items:
            type: object
            required: [time, bitrate, frame_rate, keyframe_interval_seconds, viewers]
            properties:
              time: {type: string, format: date-time}
              bitrate: {type: integer}
              frame_rate: {type: number}
              keyframe_interval_seconds: {type: number}
              viewers: {type: integer}
    Track:
      type: object
      required: [kind, id, codec]
      properties:
        kind: {type: string, enum: [video, audio]}
        id: {type: integer}
        codec: {type: string, example: h264}
        codec_string: {type: string, example: avc1.64001f}
        width: {type: integer}
        height: {type: integer}
        pixel_aspect_ratio: {type: string, example: "4:3"}
        display_width: {type: integer, description: The width at which the video is shown.}
        range: {type: string, enum: [SDR, PQ, HLG]}
        color_primaries: {type: integer, description: "As in ITU-T H.273, like the next two."}
        color_transfer: {type: integer}
        color_matrix: {type: integer}
        full_range: {type: boolean}
        sample_rate: {type: integer}
        channels: {type: integer}
        language: {type: string, example: en}
        missing_from: {type: array, items: {type: string, enum: [hls, flv]}}
        stops_browsers: {type: boolean, description: "It is a kind of AAC that browsers fail on, so they go without it."}
    Source:
      type: object
      required: [role, on_air, sending, protocol, address, agent, encoder, connected_at, bitrate, frame_rate, keyframe_interval_seconds, speed, audio_lead_seconds]
      properties:
        client_id: {type: integer, description: "The publisher's id, on the node that it is connected to."}
        role: {type: string, enum: [primary, backup]}
        on_air: {type: boolean}
        sending: {type: boolean}
        protocol: {type: string, enum: [rtmp, rtmps, srt, rtsp, rtsps, flv, cluster, ladder, demo]}
        address: {type: string}
        agent: {type: string}
        encoder: {type: string}
        connected_at: {type: string, format: date-time}
        bitrate: {type: integer, description: Bits per second over the last 10 s.}
        frame_rate: {type: number}
        keyframe_interval_seconds: {type: number}
        speed: {type: number, description: The ratio of media time to real time. It is 0 until measured.}
        audio_lead_seconds: {type: number}
        left_out: {type: array, items: {type: string, example: MPEG-2 video}, description: Tracks that cannot be carried.}
        no_frames: {type: string, description: "Why the data that it sends gives no frames, while that is so."}
        programs:
          type: array
          description: The programs that a source of MPEG-TS lists.
          items:
            type: object
            required: [number, playing, sent, tracks]
            properties:
              number: {type: integer}
              playing: {type: boolean}
              sent: {type: boolean, description: Its audio or video has lately come.}
              tracks: {type: array, items: {type: string, example: h264 video}}
        link:
          type: object
          description: The state of an SRT connection, each second.
          required: [round_trip_seconds, latency_seconds, received_packets, lost_packets, retransmitted_packets, dropped_packets]
          properties:
            round_trip_seconds: {type: number}
            latency_seconds: {type: number, description: The longer of what the two sides asked for.}
            received_packets: {type: integer}
            lost_packets: {type: integer, description: "Missing at first, and asked for again."}
            retransmitted_packets: {type: integer}
            dropped_packets: {type: integer, description: Lost ones that did not come in time.}
    Health:
      type: object
      required: [level, findings]
      properties:
        level: {type: string, enum: [good, warning, bad]}
        findings:
          type: array
          items:
            type: object
            required: [code, level, message]
            properties:
              code: {type: string}
              level: {type: string, enum: [note, warning, bad]}
              message: {type: string}
    Client:
      type: object
      required: [id, kind, protocol, path, address, agent, connected_at]
      properties:
        id: {type: integer}
        kind: {type: string, enum: [publisher, viewer]}
        protocol: {type: string, enum: [rtmp, rtmps, srt, flv, mp4, websocket, hls, shared-object]}
        path: {type: string}
        address: {type: string}
        agent: {type: string}
        subject: {type: string, description: "The sub claim of its token, if any."}
        connected_at: {type: string, format: date-time}
    Push:
      type: object
      required: [id, path, target, name, from, state, sent_bytes, behind, lag_seconds, dropped_bytes]
      properties:
        id: {type: integer}
        path: {type: string}
        target: {type: string, description: Only the scheme and host. The rest of the URL may contain a stream key.}
        from: {type: string, enum: [config, api]}
        name: {type: string, description: Unique among the restreams of a path. By default it is the target's host.}
        state: {type: string, enum: [idle, connecting, live, retrying, stopped], description: A loop is stopped.}
        error: {type: string}
        sent_bytes: {type: integer}
        behind: {type: boolean, description: Whether the link is slower than the stream.}
        lag_seconds: {type: number}
        dropped_bytes: {type: integer}
    Node:
      type: object
      required: [id, address, streams, self]
      properties:
        id: {type: string}
        address: {type: string}
        streams: {type: array, items: {type: string}}
        self: {type: boolean}
        tls: {type: string, enum: [offered, required], description: Required with cluster-tls. It is left out for a node whose version has no TLS between nodes.}
    Recording:
      type: object
      required: [path, id, started_at, duration_seconds, bytes, growing, files]
      properties:
        path: {type: string}
        id: {type: string}
        started_at: {type: string, format: date-time}
        duration_seconds: {type: number}
        bytes: {type: integer}
        growing: {type: boolean}
        files: {type: array, items: {type: string}}
