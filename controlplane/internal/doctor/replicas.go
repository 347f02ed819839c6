package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/replica"
)

// maxSkew from the database's clock keeps any two replicas within a second of each other.
const maxSkew = 500 * time.Millisecond

func checkReplicas(d *Deployment, r *report) string {
	for _, one := range d.Replicas {
		switch {
		case one.Silent():
			r.add(Warning, fmt.Sprintf("Replica %s has been silent for %v.", one.Name, one.Age.Round(time.Second)),
				"It has frozen, was killed, or cannot write to the database. Restart it if it still runs. It is forgotten after five minutes.")
		case len(one.Failing) > 0:
			r.add(Problem, fmt.Sprintf("Replica %s has background work that is failing: %s.", one.Name, strings.Join(one.Failing, ", ")),
				"Its log has the cause.")
		}
	}
	return counted(len(d.live()), "replica is", "replicas are") + " running."
}

func checkClocks(d *Deployment, r *report) string {
	for _, one := range d.live() {
		if one.Skew.Abs() > maxSkew {
			way := "ahead of"
			if one.Skew < 0 {
				way = "behind"
			}
			r.add(Problem, fmt.Sprintf("The clock of replica %s is %v %s the database's.", one.Name, one.Skew.Abs().Round(100*time.Millisecond), way),
				"Run a time service, such as NTP, on both machines. Each replica decides by its own clock when a period ends.")
		}
	}
	return "The replicas agree with the database."
}

func checkPolicy(d *Deployment, r *report) string {
	for _, one := range d.live() {
		switch {
		case len(one.Faults) > 0:
			r.add(Problem, fmt.Sprintf("The policy file of replica %s is not in force (%s).", one.Name, one.Faults[0]),
				"Mend the file. `allot check` lists its faults. Until then, the replica would not start again.")
		case one.Policy != d.Policy:
			r.add(Problem, fmt.Sprintf("The policy file of replica %s differs from version %d, which is in force.", one.Name, d.PolicyVersion),
				"Give every replica the right file. If this one has it, restart it or add a comment to the file, which puts it in force.")
		}
	}
	return fmt.Sprintf("Version %d is in force, and is in every replica's file.", d.PolicyVersion)
}

// byRedis groups replicas by where they count rate limits.
func byRedis(replicas []replica.Replica) map[string][]string {
	groups := map[string][]string{}
	for _, one := range replicas {
		if !one.RedisDown {
			groups[one.Redis] = append(groups[one.Redis], one.Name)
		}
	}
	return groups
}

func checkRedis(d *Deployment, r *report) string {
	live := d.live()
	for _, one := range live {
		if one.RedisDown {
			r.add(Problem, fmt.Sprintf("Replica %s cannot use Redis, so rate limits get the outage rule.", one.Name), "Its log has the cause.")
		}
		if one.RatesSplit {
			r.add(Problem, fmt.Sprintf("Replica %s counts no rate limits, because the replicas share no Redis.", one.Name),
				"Give every replica the same --redis, or run only one.")
		}
	}
	if groups := byRedis(live); len(groups) > 1 {
		var sides []string
		for _, id := range slices.Sorted(maps.Keys(groups)) {
			sides = append(sides, someOf(groups[id]))
		}
		r.add(Problem, "These replicas do not use the same Redis: "+strings.Join(sides, " against ")+".",
			"Give every replica the same --redis. Until then, each Redis allows every rate limit in full.")
	}
	if slices.ContainsFunc(live, func(one replica.Replica) bool { return one.UsesRedis }) {
		return "Every replica uses the same one."
	}
	return "None is used."
}

func checkBatches(d *Deployment, r *report) string {
	for _, one := range d.live() {
		if one.RefusedBatch != "" {
			r.add(Problem, fmt.Sprintf("Replica %s is refusing %s.", one.Name, one.RefusedBatch),
				"Its log has the cause. The proxy keeps that usage and sends it again, so do not stop the proxy.")
		}
	}
	return "No report of usage is being refused."
}

// Disagree reports whether a live replica's policy file is not the policy in force, or its Redis is not the others'.
func (d *Deployment) Disagree() bool {
	live := d.live()
	return len(byRedis(live)) > 1 || slices.ContainsFunc(live, func(one replica.Replica) bool { return one.Policy != d.Policy })
}
