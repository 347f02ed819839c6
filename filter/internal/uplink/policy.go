package uplink

import (
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Policy is the rules that a worker has, and where they came from.
type Policy struct {
	*admission.Rules
	Version int64
	// Generation is the proxy's. An entry from an earlier one is not trusted.
	Generation uint32
}

// Policy gives the latest policy as of the last Refresh. A request keeps the one that priced it.
func (u *Uplink) Policy() *Policy { return u.policy }

func compile(encoded []byte) (*admission.Rules, error) {
	policy := &edgev1.Policy{}
	if err := policy.UnmarshalVT(encoded); err != nil {
		return nil, err
	}
	return admission.Compile(policy)
}

// sharePolicy offers a policy to the other workers, if it is one that they can use.
func (u *Uplink) sharePolicy(encoded []byte, version int64) error {
	if _, err := compile(encoded); err != nil {
		return err
	}
	key, value := u.store.Key("policy"), append(table.AppendFlat(nil, &version), encoded...)
	for {
		if _, current := u.host.Load(key); u.host.Store(key, value, current) {
			return nil
		}
	}
}

func (u *Uplink) loadPolicy() {
	var version int64
	data, _ := u.host.Load(u.store.Key("policy"))
	rules, err := compile(table.CutFlat(data, &version))
	if err != nil {
		u.host.Log(true, "keeping the last good policy: "+err.Error())
		u.policy.Generation = u.control.Generation
		return
	}
	u.policy = &Policy{rules, version, u.control.Generation}
}
