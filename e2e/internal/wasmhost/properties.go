package wasmhost

import (
	"encoding/json"
	"net"
	"strings"
	"time"
)

// property answers for the few of Envoy's attributes that a filter can have
// here. There is no dynamic metadata, since no other filter runs.
func (v *vm) property(path string) (value []byte, found bool) {
	if path == "xds.node.id" {
		return []byte(v.host.config.NodeID), true
	}
	stream := v.effective.stream
	if stream == nil {
		return nil, false
	}
	switch path {
	case "source.address":
		return []byte(stream.peer), true
	case "request.id":
		return []byte(stream.request.headers.get("x-request-id")), true
	case "request.protocol":
		return []byte(strings.TrimSuffix(stream.protocol, ".0")), true
	case "response.code":
		return littleEndian.AppendUint64(nil, uint64(stream.status())), stream.status() != 0
	case "response.flags":
		return littleEndian.AppendUint64(nil, stream.flags), true
	}
	text, found := stream.filterState[path]
	return []byte(text), found
}

func (v *vm) getProperty(args []uint64) status {
	path := strings.TrimSuffix(v.text(args[0], args[1]), "\x00")
	if strings.Contains(path, ".") {
		return statusNotFound // Segments are separated by NUL.
	}
	value, found := v.property(strings.ReplaceAll(path, "\x00", "."))
	if !found {
		return statusNotFound
	}
	return v.give(value, args[2], args[3])
}

func (v *vm) setProperty(args []uint64) status {
	stream := v.effective.stream
	if stream == nil {
		return statusNotFound
	}
	stream.filterState[v.text(args[0], args[1])] = v.text(args[2], args[3])
	return statusOK
}

// accessRecord has the fields of the access log in envoy.yaml.
type accessRecord struct {
	Time       time.Time `json:"time"`
	Client     string    `json:"client"`
	Method     string    `json:"method"`
	Path       string    `json:"path"`
	Status     int       `json:"status"`
	DurationMS int64     `json:"duration_ms"`
	Account    string    `json:"account,omitempty"`
	Cost       string    `json:"cost,omitempty"`
	Decision   string    `json:"decision,omitempty"`
	Outcome    string    `json:"outcome,omitempty"`
	Estimated  string    `json:"estimated,omitempty"`
}

func (h *Host) logAccess(s *stream) {
	if h.config.AccessLog == nil {
		return
	}
	client, _, _ := net.SplitHostPort(s.peer)
	path, _, _ := strings.Cut(s.request.headers.get(":path"), "?")
	h.accessLogMu.Lock()
	defer h.accessLogMu.Unlock()
	err := json.NewEncoder(h.config.AccessLog).Encode(accessRecord{
		Time:       s.started.UTC(),
		Client:     client,
		Method:     s.request.headers.get(":method"),
		Path:       path,
		Status:     s.status(),
		DurationMS: time.Since(s.started).Milliseconds(),
		Account:    s.filterState["allot_account"],
		Cost:       s.filterState["allot_cost"],
		Decision:   s.filterState["allot_decision"],
		Outcome:    s.filterState["allot_outcome"],
		Estimated:  s.filterState["allot_estimated"],
	})
	if err != nil {
		h.config.Logger.Warn("could not write the access log", "error", err)
	}
}
