package compat

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

const module = "github.com/allotproxy/allot"

func TestGoNames(t *testing.T) {
	t.Parallel()
	source, apidiff := releasePath(t, "."), harness.Build(t, ".tools/bin/apidiff")
	dependOnSource(t)
	// Go cannot list the release's packages while its build is adding files to them.
	releasedAllot(t)
	released := filepath.Join(t.TempDir(), "released")
	succeed(t, source, apidiff, "-m", "-w", released, module)
	for change := range strings.Lines(succeed(t, harness.Path("."), apidiff, "-m", "-incompatible", released, module)) {
		if change = strings.TrimSpace(change); !addsRPC(change) {
			t.Error(change)
		}
	}
}

var addedMethod = regexp.MustCompile(`^- \./proto/allot/admin/v1/adminv1connect\.(\w+)(?:Client|Handler)\.(\w+): added$`)

// addsRPC reports whether a line of apidiff's is about the method of a new RPC in a generated interface.
func addsRPC(change string) bool {
	match := addedMethod.FindStringSubmatch(change)
	if match == nil {
		return false
	}
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName("allot.admin.v1." + match[1] + "." + match[2]))
	_, isRPC := found.(protoreflect.MethodDescriptor)
	return isRPC
}

func TestOnlyNewRPCsAreExcused(t *testing.T) {
	const generated = "- ./proto/allot/admin/v1/adminv1connect."
	for change, excused := range map[string]bool{
		generated + "AdminServiceClient.Grant: added":             true,
		generated + "BillingServiceHandler.ExportUsage: added":    true,
		generated + "AdminServiceClient.Grant: removed":           false,
		generated + "AdminServiceClient.Close: added":             false,
		"- ./controlplane/server.AdminServiceClient.Grant: added": false,
	} {
		want(t, "whether it excuses "+change, addsRPC(change), excused)
	}
}

func TestProtos(t *testing.T) {
	t.Parallel()
	dependOnSource(t)
	// The rules are the release's, so that an edit of buf.yaml cannot loosen them.
	succeed(t, harness.Path("."), bufBinary(t), "breaking", "--against", releasePath(t, "."), "--config", releasePath(t, "buf.yaml"))
}

// dependOnSource tells `go test` that its cached results depend on files that only other programs read.
func dependOnSource(t *testing.T) {
	t.Helper()
	harness.Must(t, filepath.WalkDir(harness.Path("."), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != harness.Path(".") && strings.HasPrefix(entry.Name(), ".") {
			return filepath.SkipDir
		}
		return err
	}))
}
