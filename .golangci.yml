version: "2"
run:
  build-tags: [soak]
linters:
  default: standard
  enable: [depguard, errorlint, lll, misspell, nolintlint, unconvert, usestdlibvars, wastedassign, revive]
  exclusions:
    presets: [std-error-handling]
    rules:
      - {linters: [lll], source: '`name:"'} # Go cannot wrap a struct tag
  settings:
    revive:
      rules:
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: unused-parameter
        - name: var-naming
        - name: redefines-builtin-id
    lll:
      line-length: 120
      tab-width: 4
    # The import directions of docs/architecture.md.
    depguard:
      rules:
        contain:
          files: ["${base-path}/internal/contain/**", "!$test"]
          list-mode: lax
          deny: [{pkg: spillway/, desc: every package may import contain}]
        rtmp:
          files: ["${base-path}/rtmp/**", "!$test"]
          list-mode: lax
          allow: [spillway/rtmp, spillway/internal/contain]
          deny: [{pkg: spillway/, desc: rtmp imports nothing else of ours}]
        remux:
          files: ["${base-path}/remux/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux, spillway/internal/contain]
          deny: [{pkg: spillway/, desc: remux imports nothing else of ours}]
        httpx:
          files: ["${base-path}/internal/httpx/**", "!$test"]
          list-mode: lax
          allow: [spillway/internal/httpx, spillway/internal/contain]
          deny: [{pkg: spillway/, desc: httpx knows HTTP and nothing of ours}]
        hls:
          files: ["${base-path}/hls/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux, spillway/internal/httpx, spillway/internal/media/segments]
          deny: [{pkg: spillway/, desc: hls knows no stream}]
        segments:
          files: ["${base-path}/internal/media/segments/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux$, spillway/internal/media/gop]
          deny: [{pkg: spillway/, desc: the segment index knows no manifest and no container}]
        wsflv:
          files: ["${base-path}/wsflv/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux, spillway/internal/media/fanout, spillway/internal/media/liveflv, spillway/internal/media/stream, spillway/internal/transport/httplive]
          deny: [{pkg: spillway/, desc: wsflv works from frames alone}]
        fanout:
          files: ["${base-path}/internal/media/fanout/**", "${base-path}/internal/media/gop/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux, spillway/rtmp/amf, spillway/internal/media/gop, spillway/internal/media/stream, spillway/internal/httpx/wire, spillway/internal/contain]
          deny: [{pkg: spillway/, desc: the fan-out knows no protocol and no format}]
        containers:
          files: ["${base-path}/internal/media/fanout/**", "!$test"]
          list-mode: lax
          deny: [{pkg: spillway/remux/, desc: a format is a value that another package supplies}]
        media:
          files: ["${base-path}/internal/media/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux, spillway/hls, spillway/rtmp/amf, spillway/internal/media, spillway/internal/httpx/wire, spillway/internal/config, spillway/internal/contain]
          deny: [{pkg: spillway/, desc: media does not know who sends it or who watches it}]
        stream:
          files: ["${base-path}/internal/media/stream/**", "!$test"]
          list-mode: lax
          allow: [spillway/remux$, spillway/rtmp/amf, spillway/internal/media/gop, spillway/internal/contain]
          deny: [{pkg: spillway/, desc: a stream knows no container and no output}]
        access:
          files: ["${base-path}/internal/access/**", "${base-path}/internal/config/**", "!$test"]
          list-mode: lax
          deny: [{pkg: spillway/internal/transport, desc: the guards and the settings serve every protocol alike}]
        observed:
          files: ["${base-path}/internal/access/**", "${base-path}/internal/config/**", "${base-path}/internal/transport/**", "!$test"]
          list-mode: lax
          deny: [{pkg: spillway/internal/observe, desc: observe reads the other parts and none of them knows it}]
        product:
          files: ["$all", "!${base-path}/internal/testing/**", "!${base-path}/internal/bench/**", "!$test"]
          list-mode: lax
          deny: [{pkg: spillway/internal/testing, desc: test support is no part of the product}]
        below-the-wiring:
          files: ["${base-path}/internal/**", "${base-path}/web/**", "!${base-path}/internal/server/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: spillway/web, desc: only the wiring imports web}
            - {pkg: spillway/internal/server, desc: only cmd imports the wiring}
        playlists:
          files: ["$all", "!${base-path}/hls/m3u8.go"]
          list-mode: lax
          deny: [{pkg: github.com/grafov/m3u8, desc: it is archived and stays behind hls/m3u8.go}]
formatters:
  enable: [gofmt]
