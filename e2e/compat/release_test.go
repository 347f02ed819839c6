package compat

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// releaseCommit is written in full, since git cannot fetch a commit by a short id.
const releaseCommit = "5cd7401f40e3b3732b54c60faf4f975d7294bbc4"

// Go's build cache is keyed by folder, so the release is always in the same one.
var releaseDir = harness.Path(".tools/cache/release/" + releaseCommit)

var unpackRelease = sync.OnceValue(func() error {
	return withReleaseLocked(func() error { return unpack(harness.Path("."), releaseCommit, releaseDir) })
})

var buildRelease = sync.OnceValue(func() error {
	return withReleaseLocked(func() error {
		_, err := run(releaseDir, "make", "build", "VERSION="+releaseCommit)
		return err
	})
})

// releasePath gives the place of a file in the release's source.
func releasePath(t *testing.T, name string) string {
	t.Helper()
	if err := unpackRelease(); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal(err)
		}
		t.Skip(err)
	}
	return filepath.Join(releaseDir, name)
}

// releasedAllot gives the released command, which carries the released filter.
func releasedAllot(t *testing.T) string {
	t.Helper()
	path := releasePath(t, "bin/allot")
	harness.Must(t, buildRelease())
	return path
}

// withReleaseLocked keeps two runs of the tests from writing the same files.
func withReleaseLocked(work func() error) error {
	if err := os.MkdirAll(filepath.Dir(releaseDir), 0o755); err != nil {
		return err
	}
	lock := flock.New(releaseDir + ".lock")
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	return work()
}

// unpack writes a commit's files in a folder, unless the folder exists.
func unpack(clone, commit, dir string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	if err := fetchIfMissing(clone, commit); err != nil {
		return fmt.Errorf("the release, commit %s, is not in this clone and could not be fetched from its origin.\n"+
			"Run the tests in a full clone, or first run `git fetch URL %[1]s` with the URL of one.\n%w", commit, err)
	}
	// The rename comes last, so that an interrupted run leaves no partial release.
	partial, archive := dir+".partial", dir+".tar"
	defer os.Remove(archive)
	if err := errors.Join(os.RemoveAll(partial), os.Mkdir(partial, 0o755)); err != nil {
		return err
	}
	if _, err := run(clone, "git", "archive", "--output", archive, commit); err != nil {
		return err
	}
	if _, err := run(partial, "tar", "-xf", archive); err != nil {
		return err
	}
	return os.Rename(partial, dir)
}

func fetchIfMissing(clone, commit string) error {
	if _, err := run(clone, "git", "cat-file", "-e", commit+"^{commit}"); err == nil {
		return nil
	}
	shallow, err := run(clone, "git", "rev-parse", "--is-shallow-repository")
	if err != nil {
		return err
	}
	args := []string{"fetch", "--no-tags", "origin", commit}
	// A depth would make a full clone shallow.
	if shallow == "true" {
		args = append(args, "--depth=1")
	}
	_, err = run(clone, "git", args...)
	return err
}

func TestUnpackInShallowClone(t *testing.T) {
	t.Parallel()
	origin, clone, out := t.TempDir(), t.TempDir(), t.TempDir()
	succeed(t, origin, "git", "init")
	for _, version := range []string{"released", "today"} {
		harness.Must(t, os.WriteFile(filepath.Join(origin, "version"), []byte(version), 0o600))
		succeed(t, origin, "git", "add", "version")
		succeed(t, origin, "git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "commit", "--no-gpg-sign", "-m", version)
	}
	commit := succeed(t, origin, "git", "rev-parse", "HEAD~")
	succeed(t, clone, "git", "clone", "--depth=1", "--origin=elsewhere", "file://"+origin, ".")
	dir := filepath.Join(out, "release")

	if err := unpack(clone, commit, dir); err == nil || !strings.Contains(err.Error(), "git fetch URL "+commit) {
		t.Fatalf("without an origin, want an error that gives the remedy, got %v", err)
	}
	succeed(t, clone, "git", "remote", "rename", "elsewhere", "origin")
	harness.Must(t, unpack(clone, commit, dir))
	want(t, "the version unpacked", read(t, filepath.Join(dir, "version")), "released")
}
