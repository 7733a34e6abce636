# Spillway's settings. Every line is optional.
#
# Each name is also a flag (--publish-key) and an environment variable
# (SPILLWAY_PUBLISH_KEY). Flags win over the environment, which wins over this file.
# `spillway check FILE` validates it. Saving it reloads it, and running streams follow;
# the settings marked (restart) are the exception.
#
# A line that is not commented out holds the default. "#name:" lines are examples.

## A public server (restart)

# Listens on ports 80, 443, 1935 and 1936, and gets and renews a certificate
# for this name, or for each of a list. That accepts the authority's terms.
#domain: live.example.com
# The ACME authority, the roots by which to trust its URL in place of the
# system's, and a contact if it wants one.
acme-directory: https://acme-v02.api.letsencrypt.org/directory
#acme-ca-cert: /etc/spillway/acme-root.pem
#acme-email: you@example.com
# The key ID and the HMAC key, if it wants an external account binding.
#acme-eab-key-id: kid-1
#acme-eab-secret: c2VjcmV0LWZyb20tdGhlLWF1dGhvcml0eQ
# Where certificates are kept. The systemd unit and the image name a folder,
# and otherwise it is ~/.local/state/spillway.
#state-dir: /var/lib/spillway

## Listeners. Each is an address or "off". ":1935" means every interface. (restart)

# Without a domain, rtmp is 127.0.0.1:1935, http is 127.0.0.1:8080, and rtmps
# and https are off. With one, they are as follows.
#rtmp: ":1935"
#rtmps: ":1936"
#http: ":80"
#https: ":443"
admin: 127.0.0.1:8081
# SRT is on UDP. ":9000" is usual.
srt: "off"

# A certificate of your own for rtmps and https, in place of one by ACME.
# A renewed one is picked up by itself.
#tls-cert: /etc/spillway/fullchain.pem
#tls-key: /etc/spillway/privkey.pem

# Close an HTTP connection that has had no request for this long. Keep it
# above the idle timeout of your load balancer. (restart)
http-idle-timeout: 620s
# Serve HTTP/1.1 and HTTP/2 with Go's net/http alone, which takes more CPU.
# (restart)
#standard-http: true

# X-Forwarded-For, and the PROXY protocol if it is on, count only from these.
#trusted-proxies: [10.0.0.0/8]
#proxy-protocol: true
# Where viewers reach this server, if that is through a proxy or a CDN.
# Printed URLs and the console's links use it.
#public-url: https://example.com/video
# Serves the streams of an app under another prefix too, such as /hls/cam.m3u8.
#url-aliases: {/hls: live}

## Running

# Loop a small clip as live/demo. (restart)
demo: false
# debug, info, warn or error.
log-level: info
# text or json. (restart)
log-format: text
# The most time from SIGTERM to exit.
drain-timeout: 3s
# The most latency that a busy server adds to FLV and RTMP, to save CPU.
batch-delay: 110ms

# Guards the console, the API and the metrics. Beyond loopback, one is made
# and printed at each start unless this is set.
#admin-token: change-me

# Events are posted here as JSON, signed with the secret.
#webhook: https://backend.example.com/events
#webhook-secret: change-me

# 0 means no limit.
max-connections: 0
max-connections-per-address: 0
max-viewers: 0
max-viewers-per-address: 0
max-publishers: 0
max-publishers-per-address: 0
# Near this, HLS windows shrink, and then new publishers and viewers are refused.
# Unless it is set, it is 80% of the container's or the machine's memory.
#max-memory: 2GB

# Without a folder, nothing is recorded. (restart)
#record-dir: /var/lib/spillway
# The oldest recorded files are deleted to keep within these.
#record-max-age: 7d
#record-max-size: 500GB

# Join a cluster. Other nodes reach this one's http listener at advertise,
# which is needed if that listens on every interface. (restart)
#redis: redis://10.0.0.2:6379
#advertise: 10.0.0.11
# A Redis Cluster is recognised. For Sentinel, list the Sentinels and name the master, as in
# redis://:PASSWORD@10.0.0.2,10.0.0.3,10.0.0.4?master_name=mymaster
# Talk to other nodes only over TLS. It needs no certificate. (restart)
#cluster-tls: true

## Everything from here on can also be set for some paths only, under "paths".

## Streams. A change applies to streams that start after it.

# How long viewers wait for a publisher to come back.
grace: 15s
# Close a publisher that sends nothing for this long. With 0s, that is 10s, or 60s for video without audio.
publisher-timeout: 0s
# The least time that SRT has to send lost packets again. An encoder may ask for more.
srt-latency: 120ms
# The number of the program to take from MPEG-TS that has several. With 0, it is the first that is sent.
ts-program: 0
# The length that HLS segments should have.
hls-segment: 2s
# How much a playlist lists. Unless this is set, it is 16s, and a stream that
# nobody watches as HLS keeps only three segments.
#hls-window: 16s
# The length of LL-HLS parts. It must be well over a viewer's round-trip time; 200ms suits viewers nearby.
hls-part: 400ms
# The built-in player's first choice: mp4 (a WebSocket, which no cache can share), ll or hls.
# auto is mp4, or ll for a viewer who comes through a CDN.
player-mode: auto
# Fixes the target duration, which otherwise follows the first keyframes.
#hls-target-duration: 6s
# Encrypts HLS with AES-128, with a new key after this many segments.
#hls-key-segments: 10
# Joins live/cam_hi and live/cam_low into the ladder live/cam.
#variants: [_hi, _low]
# Lets RTMP clients use shared objects.
shared-objects: false

## Who may publish. If RTMP listens beyond loopback and nothing here says,
## a key is made and printed at each start.

# Encoders add ?key=... to the stream's name.
#publish-key: change-me
# Or ?token=..., a JWT signed with this. See `spillway token --publish`.
#publish-secret: change-me-too
# Or they fill in their user and password fields.
#publish-user: studio
#publish-password: change-me
# SRT encoders must also encrypt with this, of 10 to 80 characters.
#srt-passphrase: change-me-too
# Lets anyone publish, where no key, secret or user is set.
open-publish: false
#publish-allow: [192.0.2.0/24]
#publish-deny: [192.0.2.7]

## Who may watch

# Viewers add ?token=..., a JWT signed with this. See `spillway token`.
#play-secret: change-me
# Disconnects a viewer or a publisher when its token expires.
end-with-token: false
# A CDN that sends this as X-CDN-Secret needs no token.
#cdn-secret: change-me
#play-allow: [0.0.0.0/0, "::/0"]
#play-deny: [198.51.100.0/24]
# Only pages of these sites may play.
#allowed-origins: [https://example.com, "https://*.example.com"]

## Back ends, called as nginx-rtmp calls them

#on-publish: http://127.0.0.1:9000/publish
#on-play: http://127.0.0.1:9000/play
#on-publish-done: http://127.0.0.1:9000/publish-done
#on-play-done: http://127.0.0.1:9000/play-done
#on-done: http://127.0.0.1:9000/done
#on-record-done: http://127.0.0.1:9000/record-done
# Asked at this interval whether each publisher and viewer may stay.
#on-update: http://127.0.0.1:9000/update
update-interval: 30s
# nginx, or srs for a back end that was written for SRS.
hook-format: nginx

## Relays

# What is not published here is pulled from the first of these that has it.
#origin: [rtmp://origin-1.example.com, rtmp://origin-2.example.com]
# Every stream is sent on to these.
#push: ["rtmp://archive.example.com/live/{name}"]

## Recording, once there is a record-dir

# always, on-request (the publish types record and append) or never.
record: always
# A new file starts at the first keyframe after either of these.
record-roll-time: 30m
record-roll-size: 2GB
# Viewers who may watch a stream may also watch its recordings, and rewind.
# With false, only the admin listener serves them.
recordings-public: true
# How far back viewers of a live stream can go. 0s turns that off.
rewind: 2h

## Rules for some paths. The first match wins, and takes what it leaves out
## from above. * is any part of a segment, and a last ** any segments.

#paths:
#  - match: live/main
#    publish-key: another-key
#    push:
#      - name: platform
#        server: rtmps://live.example.com/app
#        key: STREAM-KEY
#  - match: cameras/gate
#    origin: rtsp://viewer:change-me@192.0.2.20/stream1
#    always-on: true # pull even while nobody watches
#  - match: private/**
#    play-secret: another-secret
#    record: never
