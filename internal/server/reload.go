package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"io"
	"os"
	"strings"
	"time"

	"spillway/internal/config"
)

// prepare loads the certificate of settings that are about to be put in force, and fails if it is bad. It gives them
// a key and a token where they would leave a public address open.
func (s *Server) prepare(c *config.Config) error {
	if err := s.certificate.Load(c.TLSCert, c.TLSKey); err != nil {
		return err
	}
	if s.exposed("rtmp", "rtmps", "srt") {
		c.FillPublishKeys(func() string {
			s.GeneratedKey = cmp.Or(s.GeneratedKey, strings.ToLower(rand.Text()))
			return s.GeneratedKey
		})
	}
	if s.exposed("admin") && c.AdminToken == "" {
		s.GeneratedToken = cmp.Or(s.GeneratedToken, strings.ToLower(rand.Text()))
		c.AdminToken = s.GeneratedToken
	}
	return nil
}

// Reload reads the settings and the certificate again, and has all that is running follow them.
// If anything is wrong, the old ones stay in force.
func (s *Server) Reload() {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if s.acme != nil {
		s.acme.Retry()
	}
	reading, err := s.Source.Reread(s.Reading)
	var c *config.Config
	if err == nil {
		c = reading.Clone()
		names := config.NeedRestart(s.Config.Process, c.Process)
		if c.Process = s.Config.Process; c.UsesACME() != s.Config.UsesACME() {
			names = append(names, "tls-cert", "tls-key") // they decide where the certificate comes from
			c.TLSCert, c.TLSKey = s.settings.Load().TLSCert, s.settings.Load().TLSKey
		}
		if len(names) > 0 {
			s.Log.Warn("some settings take a restart to change", "settings", strings.Join(names, ", "))
		}
		made := [2]string{s.GeneratedKey, s.GeneratedToken}
		if err = s.prepare(c); made != [2]string{s.GeneratedKey, s.GeneratedToken} {
			s.Log.Warn("a listener beyond loopback has lost its key or its token, so nobody can use it until " +
				"one is set")
		}
	}
	if err != nil {
		s.Log.Error("the settings were not reloaded, and the old ones stay in force", "cause", err)
		old := s.settings.Load()
		_ = s.certificate.Load(old.TLSCert, old.TLSKey) // a renewal must not wait for the file to be fixed
		return
	}
	if removed := config.RemovedGuards(s.Reading.Config, reading.Config); len(removed) > 0 {
		s.Log.Warn("the reload has removed a guard", "removed", strings.Join(removed, ", "))
	}
	s.Reading = reading
	s.reconcile(c)
	s.logWarnings()
	s.Log.Info("settings reloaded")
}

func (s *Server) logWarnings() {
	for _, warning := range s.Reading.Warnings {
		s.Log.Warn(warning)
	}
}

// watchFiles compares contents, which works through symbolic links and on any
// file system. A change must stand still, so that a half-written file is not read.
func (s *Server) watchFiles(ctx context.Context, applied [sha256.Size]byte) {
	for tick, last := time.Tick(500*time.Millisecond), applied; ctx.Err() == nil; {
		select {
		case <-tick:
			now := s.fingerprint()
			if now == last && now != applied {
				applied = now
				s.Reload()
			}
			last = now
		case <-ctx.Done():
		}
	}
}

func (s *Server) fingerprint() [sha256.Size]byte {
	c, sum := s.settings.Load(), sha256.New()
	for _, name := range []string{s.Source.File, c.TLSCert, c.TLSKey} {
		if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
			continue // opening a pipe would wait
		}
		if file, err := os.Open(name); err == nil {
			_, _ = io.CopyN(sum, file, 8<<20) // a reload reports what is wrong with it
			_ = file.Close()
		}
	}
	return [sha256.Size]byte(sum.Sum(nil))
}
