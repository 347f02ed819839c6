package compat

import (
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/testing/protocmp"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// The compiled policies are compared as a released proxy reads them, without the fields added since.
func TestPolicies(t *testing.T) {
	t.Parallel()
	files, err := filepath.Glob(releasePath(t, "examples/*.yaml"))
	harness.Must(t, err)
	want(t, "whether the release has examples", len(files) > 0, true)
	schema := releasedPolicyType(t)
	for _, file := range append(files, releasePath(t, "controlplane/internal/policy/starter.yaml")) {
		t.Run(filepath.Base(file), func(t *testing.T) {
			compile := func(program string) proto.Message {
				compiled := schema.New().Interface()
				encoded := startPlane(t, program, read(t, file), ":memory:", harness.Epoch).watch().Policy
				want(t, "whether a proxy is sent a policy", len(encoded) > 0, true)
				harness.Must(t, proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(encoded, compiled))
				return compiled
			}
			if diff := cmp.Diff(compile(releasedPlane(t)), compile(todaysPlane(t)), protocmp.Transform()); diff != "" {
				t.Errorf("it compiles to something else (-release +today):\n%s", diff)
			}
		})
	}
}

func releasedPolicyType(t *testing.T) protoreflect.MessageType {
	t.Helper()
	path := filepath.Join(t.TempDir(), "protos.binpb")
	succeed(t, releasePath(t, "."), bufBinary(t), "build", "--as-file-descriptor-set", "--output", path)
	var set descriptorpb.FileDescriptorSet
	harness.Must(t, proto.Unmarshal([]byte(read(t, path)), &set))
	files, err := protodesc.NewFiles(&set)
	harness.Must(t, err)
	policy, err := dynamicpb.NewTypes(files).FindMessageByName("allot.edge.v1.Policy")
	harness.Must(t, err)
	return policy
}
