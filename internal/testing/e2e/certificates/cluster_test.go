package certificates_test

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

// startRedis gives the user "spillway" only what the manual says that it needs.
func startRedis(t *testing.T) (redis *rig.Process, address string) {
	address = rig.FreeAddress(t)
	user := regexp.MustCompile(`user spillway .*`).Find(testkit.ReadFile(t, "docs", "scaling.md"))
	settings := "bind 127.0.0.1\nport " + port(address) + "\nsave \"\"\ndir " + t.TempDir() + "\n" + string(user) + "\n"
	redis = rig.Run(t, "redis-server", rig.WriteFile(t, "redis.conf", settings))
	rig.AwaitListener(t, address)
	return redis, address
}

func TestNodesShareChallengesAndCertificates(t *testing.T) {
	t.Parallel()
	const noHTTP, noHTTPS = "--http=127.0.0.1:0", "--https=127.0.0.1:0" // not where the authority looks
	for challenge, c := range map[string]struct {
		closed string
		orders int // that one certificate takes, as port 80 is tried first
	}{"http-01": {noHTTPS, 1}, "tls-alpn-01": {noHTTP, 2}} {
		t.Run(challenge, func(t *testing.T) {
			t.Parallel()
			site := newSite(t)
			redis, address := startRedis(t)
			cli := func(words ...string) string {
				return rig.Output(t, append([]string{"redis-cli", "-p", port(address)}, words...)...)
			}
			join := "--redis=redis://spillway:PASSWORD@" + address
			hidden := func() *rig.Server { return site.start(join, noHTTP, noHTTPS, "--state-dir="+t.TempDir()) }
			orderer, reached := hidden(), site.start(join, c.closed)
			orderer.AwaitLog("retry_in=1m")
			reached.AwaitLog("retry_in=1m")

			authority := site.startAuthority(day)
			orderer.Signal(syscall.SIGHUP)
			testkit.Eventually(t, "the order starts", func() bool {
				return strings.Count(orderer.Stderr(), "requesting") == 2
			})
			reached.Signal(syscall.SIGHUP) // which must wait for its turn, and then finds the certificate
			awaitObtained(orderer, domain)
			reached.AwaitLog("certificate loaded")
			first := served(orderer.HTTPS)
			if d := describe(reached); !first.Equal(served(reached.HTTPS)) || d.Health.Level != "good" {
				t.Errorf("the other node has another certificate, or its API says %+v", d)
			}

			cli("flushall")
			orderer.Signal(syscall.SIGHUP) // in place of a minute's wait
			testkit.Eventually(t, "Redis is refilled", func() bool {
				return strings.Contains(cli("keys", "spillway:acme:*"), "certificate/"+domain)
			})
			newcomer := hidden()
			newcomer.AwaitLog("certificate loaded")
			if !first.Equal(served(newcomer.HTTPS)) {
				t.Error("a new node has another certificate")
			}
			wantTotals(t, authority, 1, c.orders)

			redis.Kill()
			reached.Kill()
			reached = site.start(join, c.closed, "--domain=www."+domain)
			if !first.Equal(served(reached.HTTPS)) {
				t.Error("without Redis, the node has lost the certificate that another had ordered")
			}
			awaitObtained(reached, "www."+domain)
		})
	}
}
