package h2_test

import (
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/summerwind/h2spec/config"
	"github.com/summerwind/h2spec/generic"
	"github.com/summerwind/h2spec/hpack"
	"github.com/summerwind/h2spec/http2"
	"github.com/summerwind/h2spec/spec"

	"spillway/internal/testing/testkit"
)

// Every case must pass, the strict one too, and none may skip itself.
func TestH2spec(t *testing.T) {
	l := listen(t)
	start(t, l, time.Minute, echo)
	c := &config.Config{
		Host: "127.0.0.1", Port: l.Addr().(*net.TCPAddr).Port, Path: "/", TLS: true, Insecure: true, Strict: true,
		Timeout: 5 * time.Second, MaxHeaderLen: 4000,
	}
	count := 0
	for groups := []*spec.TestGroup{generic.Spec(), http2.Spec(), hpack.Spec()}; len(groups) > 0; {
		group := groups[0]
		groups = append(groups[1:], group.Groups...)
		for i, test := range slices.Concat(group.Tests, group.StrictTests) {
			count++
			t.Run(fmt.Sprint(group.ID(), "/", i+1), func(t *testing.T) {
				conn, err := spec.Dial(c)
				testkit.Check(t, err)
				defer conn.Close()
				if err := test.Run(c, conn); err != nil {
					t.Errorf("%s. %s\n%v", test.Desc, test.Requirement, err)
				}
			})
		}
	}
	if count != 146 {
		t.Errorf("h2spec has %d cases", count)
	}
}
