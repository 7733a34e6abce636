package main

import (
	"fmt"
	"net/netip"
	"strings"

	"spillway/internal/demo"
	"spillway/internal/server"
)

const examplePath = "live/cam"

// banner says where to publish and watch. It is the one place where a made-up
// secret is shown, and it shows no other.
func banner(s *server.Server) string {
	var b strings.Builder
	line := func(label, scheme, listener, rest string) {
		if host := hostOf(s.Addresses[listener]); host != "" {
			fmt.Fprintf(&b, "  %-8s %s://%s/%s\n", label, scheme, host, rest)
		}
	}
	fmt.Fprintf(&b, "Spillway %s is running.\n\n", version)
	key, unshownKey := s.Config.For(examplePath).PublishKey, s.MadeKey
	for _, scheme := range []string{"rtmp", "rtmps"} {
		switch {
		case s.Addresses[scheme] == "":
		case key == "":
			line("Publish", scheme, scheme, examplePath)
		case key == unshownKey:
			line("Publish", scheme, scheme, examplePath+"?key="+key)
			unshownKey = ""
		default:
			line("Publish", scheme, scheme, examplePath+"?key=…")
		}
	}
	line("Watch", "http", "http", examplePath+".html")
	line("Watch", "https", "https", examplePath+".html")
	if s.Config.Demo {
		line("Demo", "http", "http", demo.Path+".html")
	}
	line("Console", "http", "admin", "")
	if unshownKey != "" {
		fmt.Fprintf(&b, "\nPaths with no key of their own need ?key=%s\n", unshownKey)
	}
	if s.MadeKey != "" {
		b.WriteString("\nRTMP is open to the network, so that key was made up. It works until the next start.\n" +
			"Set --publish-key to choose one, or --open-publish to go without.\n")
	}
	if s.MadeToken != "" {
		fmt.Fprintf(&b, "\nThe console is open to the network. Its password and the API's token: %s\n"+
			"That works until the next start. Set --admin-token to choose one.\n", s.MadeToken)
	}
	return b.String() + "\n"
}

// hostOf returns "" for a listener that is off.
func hostOf(bound string) string {
	address, err := netip.ParseAddrPort(bound)
	switch {
	case err != nil:
		return ""
	case address.Addr().IsUnspecified():
		return fmt.Sprintf("localhost:%d", address.Port())
	}
	return address.String()
}
