package acmecert

import (
	"crypto"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/caddyserver/certmagic"
)

// openFolder returns the folder for one authority, so that a change of authority brings new certificates. It fails
// unless it can write, since a server that orders at each start soon meets a rate limit.
func openFolder(stateDir, directory string) (folder string, err error) {
	if stateDir == "" {
		if stateDir, err = defaultStateDir(); err != nil {
			return "", fmt.Errorf("there is no folder for certificates: %w; name one with --state-dir", err)
		}
	}
	u, err := url.Parse(directory)
	if err != nil {
		return "", errors.New("acme-directory is not a URL")
	}
	host, sum := strings.ReplaceAll(u.Hostname(), ":", "_"), sha256.Sum256([]byte(directory))
	// No stream's path starts with a dot, so recordings may share the state folder.
	folder = filepath.Join(stateDir, ".acme", fmt.Sprintf("%s-%x", host, sum[:4]))
	probe := filepath.Join(folder, "probe")
	if err = os.MkdirAll(folder, 0o700); err == nil {
		err = os.WriteFile(probe, nil, 0o600)
	}
	if err != nil {
		return "", fmt.Errorf("certificates cannot be stored: %w; choose another folder with --state-dir", err)
	}
	_ = os.Remove(probe) // it is empty
	return folder, nil
}

func defaultStateDir() (string, error) {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "spillway"), nil
	}
	if runtime.GOOS == "windows" || runtime.GOOS == "darwin" {
		dir, err := os.UserConfigDir()
		return filepath.Join(dir, "spillway"), err
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "spillway"), err
}

// inheritedAccount returns the key that an earlier version stored, or nil if there is none or it is damaged.
func inheritedAccount(folder string) (crypto.Signer, error) {
	text, err := os.ReadFile(filepath.Join(folder, "account.key"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the ACME account cannot be read: %w", err)
	}
	key, err := certmagic.PEMDecodePrivateKey(text)
	if err != nil {
		return nil, nil // a new account does as well
	}
	return key, nil
}

// inheritCertificates reads what an earlier version stored: one certificate for all names, in a file that is named
// after the first. The files are left as they are, so that version can still be gone back to.
func (m *Manager) inheritCertificates(folder string) {
	for _, first := range m.names {
		file := filepath.Join(folder, first.name+".pem")
		pair, err := tls.LoadX509KeyPair(file, file)
		if err != nil {
			if !errors.Is(err, fs.ErrNotExist) {
				m.log.Warn(unusable, "domain", first.name, "cause", err)
			}
			continue
		}
		for _, n := range m.names {
			if pair.Leaf.VerifyHostname(n.name) == nil && isNewer(&pair, n.inherited) {
				n.inherited = &pair
			}
		}
	}
}
