package dist

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/gofrs/flock"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/google/go-containerregistry/pkg/v1/validate"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

var releaseDir = flag.String("dist", "", "test the release that `make dist` wrote in this folder, named from the root")

// release gives a folder with one release in it. To share the cache of a plain
// `go build`, one made here is for this platform alone and leaves out RELEASE_ENV.
func release(t *testing.T) string {
	t.Helper()
	if *releaseDir != "" {
		return harness.Path(*releaseDir)
	}
	harness.Build(t, "bin/allot")
	dir := t.TempDir()
	succeed(t, exec.Command("make", "-C", harness.Path("."), "dist", "DIST="+dir, "VERSION=1.2.3-test",
		"PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH, "RELEASE_ENV="))
	return dir
}

func unpack(t *testing.T, dir, pattern string) (into, archive string) {
	t.Helper()
	found, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(found) != 1 {
		t.Fatalf("want one %s in %s, got %v (%v)", pattern, dir, found, err)
	}
	into = t.TempDir()
	succeed(t, exec.Command("tar", "-xf", found[0], "-C", into))
	return into, filepath.Base(found[0])
}

func TestReleaseArchive(t *testing.T) {
	t.Parallel()
	envoy, dir := harness.EnvoyBinary(t), release(t)
	into, archive := unpack(t, dir, "allot_*_"+runtime.GOOS+"_"+runtime.GOARCH+".tar.gz")
	home := filepath.Join(into, strings.TrimSuffix(archive, ".tar.gz"))
	image, imageArchive := unpack(t, dir, "allot-filter_*.oci.tar")
	version := strings.TrimSuffix(strings.TrimPrefix(imageArchive, "allot-filter_"), ".oci.tar")

	check := exec.Command(testserver.Need(t, "install it", "shasum"), "-a", "256", "-c", "SHA256SUMS")
	check.Dir = dir
	if checked := succeed(t, check); !strings.Contains(checked, archive+": OK") || !strings.Contains(checked, imageArchive+": OK") {
		t.Errorf("the checksums leave out a file:\n%s", checked)
	}
	for file, want := range map[string]string{
		"LICENSE":                            "Apache License",
		"THIRD-PARTY-LICENSES":               "github.com/tetratelabs/proxy-wasm-go-sdk: LICENSE",
		"docs/getting-started.md":            "allot envoy",
		"examples/istio/wasmplugin.yaml":     "kind: WasmPlugin",
		"examples/envoy-gateway/filter.yaml": "kind: EnvoyExtensionPolicy",
		"examples/prometheus/alerts.yaml":    "alert: AllotReplicaDown",
		"proto/allot/admin/v1/admin.proto":   "service AdminService",
	} {
		if !bytes.Contains(read(t, home, file), []byte(want)) {
			t.Errorf("%s lacks %q", file, want)
		}
	}

	u := newUser(t, filepath.Join(home, "allot"))
	harness.Must(t, harness.Equal("the version", u.allot("--version"), "allot version "+version))
	u.serve("http://127.0.0.1", "")
	client, _ := u.proxy(envoy, "--upstream", harness.StartAPI(t).Address.String())
	u.meter(client)
	if !bytes.Equal(pluginIn(t, image), read(t, u.dir, "allot.wasm")) {
		t.Error("the image holds another filter than the one that has just run")
	}
}

// pluginIn looks where Istio does: for plugin.wasm, in a last layer that is a gzipped OCI tar.
func pluginIn(t *testing.T, dir string) []byte {
	t.Helper()
	index, err := layout.ImageIndexFromPath(dir)
	harness.Must(t, err)
	harness.Must(t, validate.Index(index))
	manifests, err := index.IndexManifest()
	harness.Must(t, err)
	harness.Must(t, harness.Equal("the number of images", len(manifests.Manifests), 1))
	harness.Must(t, harness.Equal("the manifest's type", manifests.Manifests[0].MediaType, types.OCIManifestSchema1))
	image, err := index.Image(manifests.Manifests[0].Digest)
	harness.Must(t, err)
	manifest, err := image.Manifest()
	harness.Must(t, err)
	last := manifest.Layers[len(manifest.Layers)-1]
	harness.Must(t, harness.Equal("the layer's type", last.MediaType, types.OCILayer))
	unzipped, err := gzip.NewReader(bytes.NewReader(read(t, dir, "blobs", last.Digest.Algorithm, last.Digest.Hex)))
	harness.Must(t, err)
	for files := tar.NewReader(unzipped); ; {
		header, err := files.Next()
		harness.Must(t, err)
		if header.Name == "plugin.wasm" {
			var plugin bytes.Buffer
			_, err := plugin.ReadFrom(files)
			harness.Must(t, err)
			return plugin.Bytes()
		}
	}
}

// installFromClone installs what is committed, and leaves no clone behind.
func installFromClone(t *testing.T) (program, version string) {
	t.Helper()
	testserver.Need(t, "this test needs a git clone", harness.Path(".git"))
	// Go's build cache is keyed by folder, so the clone is always in the same one.
	clone := harness.Path(".tools/cache/clone")
	harness.Must(t, os.MkdirAll(filepath.Dir(clone), 0o755))
	lock := flock.New(clone + ".lock")
	harness.Must(t, lock.Lock())
	defer lock.Close()
	harness.Must(t, os.RemoveAll(clone))
	defer os.RemoveAll(clone)

	prefix := filepath.Join(t.TempDir(), "my programs")
	succeed(t, exec.Command("git", "clone", "--quiet", "--depth", "1", "file://"+harness.Path("."), clone))
	succeed(t, exec.Command("make", "-C", clone, "install", "PREFIX="+prefix))
	harness.Must(t, harness.Equal("what the build left for git", succeed(t, exec.Command("git", "-C", clone, "status", "--short")), ""))
	return filepath.Join(prefix, "bin", "allot"), succeed(t, exec.Command("git", "-C", clone, "describe", "--tags", "--always"))
}

func TestInstallFromClone(t *testing.T) {
	t.Parallel()
	envoy := harness.EnvoyBinary(t)
	program, version := installFromClone(t)
	u := newUser(t, program)
	harness.Must(t, harness.Equal("the version", u.allot("--version"), "allot version "+version))
	u.serve("http://127.0.0.1", "")
	client, _ := u.proxy(envoy, "--upstream", "http://"+harness.StartAPI(t).Address.String())
	u.meter(client)
}
