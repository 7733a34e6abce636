VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PREFIX ?= /usr/local
# The same for the binary, the tests and the linter, so that nothing is compiled twice.
export CGO_ENABLED = 0
export GOFLAGS += -trimpath

BUILD = go build -ldflags '-s -w -X main.version=$(VERSION)'
TEST = go test -vet=off # make lint vets
NPM_INSTALL = npm ci --ignore-scripts --no-audit --no-fund --prefer-offline
MODULES = node_modules/.package-lock.json
TEST_E2E = $(TEST) -count 1 # the cache does not know that they build the server
PLAYERS = web/assets/players/hls.min.js
LINTER = .tools/golangci-lint-v2.12.2
APIDIFF = .tools/apidiff-v0.0.0-20261211212107-2c960c75c82f

E2E = $(addprefix ./,$(wildcard internal/testing/e2e/*))
# The browser tests of these do not judge smoothness, and so can share the machine.
PATIENT = $(addprefix ./internal/testing/e2e/,players odd access recording certificates operator sources)
RACE = CGO_ENABLED=1 $(TEST) -race
# Each way in and out, a reload, a ladder and a cluster.
RACE_MIX = EveryOutputDecodesToWhatWasSent ReloadDropsNobody HTTPSSpeaksHTTP2 PublishesJoinAndLeaveALadder \
	ReconnectsAndChangesOfSizeAreOneRecording PublishToAnyNodeAndWatchFromAny AnSRTStandbyForAnRTMPPrimary ACameraOverTLS

# The real clients and peers that the tests run.
TEST_PACKAGES = ffmpeg rtmpdump chromium fonts-dejavu-core gstreamer1.0-tools gstreamer1.0-plugins-base \
	gstreamer1.0-plugins-good gstreamer1.0-plugins-bad nginx-light libnginx-mod-rtmp varnish redis-server prometheus \
	redis-sentinel pebble curl srt-tools gir1.2-gst-rtsp-server-1.0 python3-gi
PLAYER_PACKAGES = ffmpeg chromium firefox-esr webkit2gtk-driver xvfb pulseaudio vlc-bin vlc-plugin-base mpv streamlink \
	gstreamer1.0-tools gstreamer1.0-plugins-base gstreamer1.0-plugins-good gstreamer1.0-plugins-bad gstreamer1.0-libav

.PHONY: run build install clients test race lint released bench soak delay players fuzz dist clean

run: build ## Start the server, with a demo stream on air.
	bin/spillway --demo $(ARGS)

# Without npm, and without apt to install it, the binary goes without the two libraries.
CAN_FETCH_PLAYERS := $(shell command -v npm || command -v apt-get)

build: $(if $(CAN_FETCH_PLAYERS),$(PLAYERS))
	@test -e $(PLAYERS) || echo 'There is no npm here, so hls.js and mpegts.js are left out. The demo plays without' \
		'them. The player loads them from a CDN when it needs HLS or FLV.' >&2
	$(BUILD) -o bin/ ./cmd/...

install: build
	mkdir -p $(DESTDIR)$(PREFIX)/bin
	install bin/spillway bin/spillway-bench $(DESTDIR)$(PREFIX)/bin

clients: $(MODULES)
	scripts/need $(TEST_PACKAGES)

test: $(PLAYERS) $(MODULES) ## The clients download while the tests that need none of them run.
	$(MAKE) clients & $(TEST) $$(go list ./... | grep -v /internal/testing/e2e); status=$$?; wait $$! && exit $$status
	$(TEST_E2E) -p 1 -run InChromium $(filter-out $(PATIENT),$(E2E)) # one at a time, as they play in real time
	$(TEST_E2E) -p 2 -run InChromium $(PATIENT)
	$(TEST_E2E) -p 2 -parallel 4 -skip InChromium ./internal/testing/e2e/...

race: $(PLAYERS) clients ## The packages whose goroutines share memory, less the long simulations, and then the server.
	scripts/need gcc libc6-dev
	$(RACE) -skip 'SixtyDays|NamesLeave|AThousand' ./rtmp ./hls ./wsflv $(addprefix ./internal/,media/... transport/... access/... httpx/... observe/... server)
	$(RACE) -count 1 -parallel 4 -run '^Test($(subst $() ,|,$(RACE_MIX)))$$' $(addprefix ./internal/testing/e2e/,basic access lowlatency recording scaling sources)

lint: $(LINTER) $(APIDIFF) $(MODULES)
	go vet -tags soak ./...
	$(LINTER) run
	scripts/check-api $(APIDIFF)
	npx eslint .
	npx tsc -p .

released: $(APIDIFF) $(PLAYERS) clients ## At a release, add to testdata/released what later releases must keep.
	scripts/check-api $(APIDIFF) --record
	go test -count 1 -run Released ./internal/testing/e2e/release -record

bench: build ## Compare with nginx-rtmp and the floor. See docs/performance.md.
	scripts/need nginx-light libnginx-mod-rtmp wrk openssl
	taskset -c 1 bin/spillway-bench compare --spillway bin/spillway $(ARGS)

soak: $(PLAYERS) ## Half an hour of clients that come, go, stall and send garbage.
	scripts/need ffmpeg
	go test -tags soak -run TestAMinuteOfLoss -v ./internal/testing/e2e/sources
	go test -tags soak -run TestSoak -timeout 40m -v ./internal/testing/e2e/release $(ARGS)

delay: $(PLAYERS) clients ## The latency of players in Chromium. ONLY=OnNetworks/page picks some.
	go test -count 1 -p 1 -tags soak -run 'TestDelay$(ONLY)' -timeout 1h -v $(addprefix ./internal/testing/e2e/,element release recording)

players: $(PLAYERS) $(MODULES) ## Every common player through every scenario. CELLS=reconnect/Firefox picks some.
	scripts/need $(PLAYER_PACKAGES)
	go test -count 1 -tags soak -run $(or $(ONLY),TestMatrix) -timeout 2h -v ./internal/testing/e2e/players -cells '$(CELLS)' $(ARGS)

fuzz: ## Three minutes for each target.
	for target in rtmp:FuzzChunkReader rtmp:FuzzConnection rtmp/amf:FuzzAMF0 rtmp/amf:FuzzAMF3 internal/media/stream:FuzzTags internal/httpx/fastpath:FuzzRequest \
		internal/httpx/fastpath:FuzzAnswers internal/httpx/h2:FuzzFrames \
		internal/media/tssource:FuzzTransportStream internal/transport/srt:FuzzDatagrams internal/transport/srtserver:FuzzStreamID \
		internal/transport/rtsp:FuzzSession internal/transport/rtsp:FuzzDamagedSession internal/transport/srt:FuzzSession \
		internal/media/tssource:FuzzClips internal/media/tssource:FuzzBytes internal/transport/relay:FuzzPulledFLV \
		internal/media/record:FuzzRecordingOnDisk; do \
		go test ./$${target%:*} -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime 3m -fuzzminimizetime 20x || exit; \
	done

dist: $(PLAYERS)
	scripts/need zip
	packaging/dist $(VERSION) dist

clean:
	rm -rf bin dist .tools node_modules web/assets/players/*.js web/assets/players/*.txt

$(MODULES): package-lock.json
	command -v npm >/dev/null || scripts/need npm
	$(NPM_INSTALL)

# A build needs only the two libraries that it embeds, and not the linters or the other players.
$(PLAYERS): FROM = .tools/players/node_modules
$(PLAYERS): package-lock.json
	command -v npm >/dev/null || scripts/need npm
	mkdir -p .tools/players && cp package.json package-lock.json .tools/players
	cd .tools/players && $(NPM_INSTALL) --omit=dev
	cp $(FROM)/mpegts.js/dist/mpegts.js $(FROM)/hls.js/dist/hls.min.js $(@D)
	cp $(FROM)/mpegts.js/LICENSE $(@D)/mpegts.js-LICENSE.txt
	cp $(FROM)/hls.js/LICENSE $(@D)/hls.js-LICENSE.txt
	rm -r .tools/players

# conda-forge's build, where micromamba is installed, saves two minutes of compiling.
$(LINTER): RELEASE = $(LINTER:.tools/golangci-lint-v%=%)
$(LINTER):
	micromamba create -q -y -p $(CURDIR)/.tools/linter -c conda-forge golangci-lint=$(RELEASE) >/dev/null 2>&1 || \
		GOBIN=$(CURDIR)/.tools/linter/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(RELEASE)
	cp .tools/linter/bin/golangci-lint $@
	rm -r .tools/linter

$(APIDIFF):
	GOBIN=$(CURDIR)/.tools go install golang.org/x/exp/cmd/apidiff@$(@:.tools/apidiff-%=%)
	mv .tools/apidiff $@
