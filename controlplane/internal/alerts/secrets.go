package alerts

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
)

const (
	// minSecretBytes is the least that Standard Webhooks allows.
	minSecretBytes = 24
	// maxSecrets keeps the header of signatures short enough for any server.
	maxSecrets         = 8
	maxSecretFileBytes = 64 << 10
)

var secretForm = fmt.Sprintf(`"whsec_" and at least %d bytes in base64`, minSecretBytes)

// secrets sign webhooks. There may be one that is fixed, and a file of more. No error repeats one.
type secrets struct {
	fixed [][]byte
	path  string

	mu       sync.Mutex
	fromFile [][]byte
	// fault is what was last logged of the file, until it is mended.
	fault string
}

func newSecrets(secret, path string) (s *secrets, err error) {
	s = &secrets{path: path}
	if secret != "" || path == "" {
		key, ok := parseSecret(secret)
		if !ok {
			return nil, fmt.Errorf("webhooks need a secret of %s, such as ALLOT_WEBHOOK_SECRET=whsec_$(openssl rand -base64 32)", secretForm)
		}
		s.fixed = [][]byte{key}
	}
	if path != "" {
		if s.fromFile, err = readSecrets(path); err != nil {
			return nil, fmt.Errorf("--webhook-secret-file: %w", err)
		}
	}
	return s, nil
}

func parseSecret(text string) (key []byte, ok bool) {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(text, "whsec_"))
	return key, err == nil && len(key) >= minSecretBytes
}

func readSecrets(path string) (keys [][]byte, err error) {
	content, err := readSmallFile(path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err // The path may be a secret that was given in its place.
	}
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(string(content), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		key, ok := parseSecret(line)
		if !ok {
			return nil, fmt.Errorf("line %d is not %s", i+1, secretForm)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 || len(keys) > maxSecrets {
		return nil, fmt.Errorf("it has %d secrets, and must have from 1 to %d", len(keys), maxSecrets)
	}
	return keys, nil
}

func readSmallFile(path string) ([]byte, error) {
	// A pipe cannot be read again, and opening one could block the sender for good.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxSecretFileBytes+1))
	if len(content) > maxSecretFileBytes {
		return nil, fmt.Errorf("it is larger than %d bytes", maxSecretFileBytes)
	}
	return content, err
}

// reload reads the file by name, which is right however it is replaced: in place, by a rename, or through a symlink.
func (s *secrets) reload(logger *slog.Logger) {
	if s.path == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch keys, err := readSecrets(s.path); {
	case err != nil && err.Error() != s.fault:
		s.fault = err.Error()
		logger.Error("the file of webhook secrets is faulty, so the last good secrets stay in use", "file", s.path, "fault", s.fault)
	case err == nil && (s.fault != "" || !slices.EqualFunc(keys, s.fromFile, bytes.Equal)):
		s.fromFile, s.fault = keys, ""
		logger.Info("the file of webhook secrets is in use", "file", s.path, "secrets", len(keys))
	}
}

// sign gives one signature for each secret, so that a receiver that knows any of them accepts the webhook.
func (s *secrets) sign(id, timestamp string, body []byte) string {
	s.mu.Lock()
	keys := slices.Concat(s.fromFile, s.fixed)
	s.mu.Unlock()
	var signatures []string
	for _, key := range keys {
		mac := hmac.New(sha256.New, key)
		fmt.Fprintf(mac, "%s.%s.%s", id, timestamp, body)
		if signature := "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)); !slices.Contains(signatures, signature) {
			signatures = append(signatures, signature)
		}
	}
	return strings.Join(signatures, " ")
}
