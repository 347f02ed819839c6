// Package doctor turns what is known of a deployment into findings that say what to do. It does no I/O.
package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/replica"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// The statuses of a finding. A problem costs requests or money now, and a warning may later.
const (
	OK      = "ok"
	Warning = "warning"
	Problem = "problem"
)

// Deployment is what the checks look at.
type Deployment struct {
	// Unreadable is true if the database could not be read, so that nothing else is known.
	Unreadable, Unwritable bool
	Replicas               []replica.Replica
	// Policy is the digest of the policy in force.
	Policy        string
	PolicyVersion int64
	Proxies       []ledger.Proxy
	Webhooks      alerts.Trouble
	StripeFailed  int64
}

// live are the replicas whose status is current.
func (d *Deployment) live() []replica.Replica {
	return slices.DeleteFunc(slices.Clone(d.Replicas), replica.Replica.Silent)
}

// report gathers the findings of one check.
type report struct {
	check    string
	findings []*adminv1.Finding
}

func (r *report) add(status, summary, advice string) {
	r.findings = append(r.findings, &adminv1.Finding{Check: r.check, Status: status, Summary: summary, Advice: advice})
}

// checks each give what to say if they found nothing wrong.
var checks = []struct {
	name string
	run  func(*Deployment, *report) (fine string)
}{
	{"database", checkDatabase},
	{"replicas", checkReplicas},
	{"clocks", checkClocks},
	{"policy", checkPolicy},
	{"redis", checkRedis},
	{"proxies", checkProxies},
	{"batches", checkBatches},
	{"webhooks", checkWebhooks},
	{"stripe", checkStripe},
}

// Diagnose makes every check that can be made.
func (d *Deployment) Diagnose() (findings []*adminv1.Finding) {
	for _, check := range checks {
		r := &report{check: check.name}
		if fine := check.run(d, r); len(r.findings) == 0 {
			r.add(OK, fine, "")
		}
		if findings = append(findings, r.findings...); d.Unreadable {
			break
		}
	}
	return findings
}

func checkDatabase(d *Deployment, r *report) string {
	switch {
	case d.Unreadable:
		r.add(Problem, "The database cannot be reached, so nothing else was checked.",
			"The control plane's log has the cause. After a failover, make sure that --db leads to the new primary.")
	case d.Unwritable:
		r.add(Problem, "The database can be read, but takes no writes.",
			"The control plane's log has the cause. Look for a full disk, a lock, or a synchronous standby that is down.")
	}
	return "It takes writes."
}

func checkWebhooks(d *Deployment, r *report) string {
	switch trouble := d.Webhooks; {
	case trouble.Gone:
		r.add(Problem, "No webhook is being sent, because the receiver answered 410 Gone.",
			"Mend the receiver, and then run `allot webhooks --resend-failed`.")
	case trouble.Failed > 0:
		r.add(Problem, counted(int(trouble.Failed), "webhook has", "webhooks have")+" been given up. The last error: "+trouble.LastError,
			"Mend the receiver, and then run `allot webhooks --resend-failed`.")
	case trouble.Retrying > 0:
		r.add(Warning, counted(int(trouble.Retrying), "webhook is", "webhooks are")+" failing. The last error: "+trouble.LastError,
			"Mend the receiver. Allot keeps trying for three days.")
	}
	return "None is failing."
}

// FailingWebhooks counts those that have failed and are not yet delivered.
func (d *Deployment) FailingWebhooks() int64 { return d.Webhooks.Retrying + d.Webhooks.Failed }

func checkStripe(d *Deployment, r *report) string {
	if d.StripeFailed > 0 {
		r.add(Problem, counted(int(d.StripeFailed), "batch", "batches")+" of invoice items could not be sent.",
			"See why with `allot stripe list`, and then use `allot stripe retry`.")
	}
	return "No invoice item has failed."
}

func counted(count int, one, many string) string {
	if count == 1 {
		return "1 " + one
	}
	return fmt.Sprint(count, " ", many)
}

// someOf lists a few names, so that a fleet of a thousand is still one line.
func someOf(names []string) string {
	const shown = 5
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}
