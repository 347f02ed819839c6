package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) policyCommand() *cobra.Command {
	return a.remote("policy", "Show the plans in force, and any faults of the last edit", func(ctx context.Context, admin client, _ []string) error {
		inForce, err := admin.GetPolicy(ctx, &adminv1.GetPolicyRequest{})
		if err != nil {
			return err
		}
		rows := table{append([]string{"LIMIT", "KIND", "PERIOD"}, namesOf(inForce.Plans, (*adminv1.Plan).GetName)...)}
		for i, limit := range inForce.Limits {
			row := []string{limit.Name, limit.Kind, limit.Period}
			if limit.Shadow {
				row[1] += " (shadow)"
			}
			if limit.By != "" {
				row[1] += " by " + limit.By
			}
			for _, plan := range inForce.Plans {
				row = append(row, termsCell(plan.Terms[i]))
			}
			rows.add(row...)
		}
		if len(inForce.Faults) > 0 && !a.json {
			a.note("The last edit is not in force:\n%s\n", strings.Join(inForce.Faults, "\n"))
		}
		return a.print(inForce, rows)
	})
}

func termsCell(terms *adminv1.Terms) string {
	parts := []string{terms.Max}
	switch terms.Per {
	case "account":
	case "global":
		parts[0] += " for the whole API"
	default:
		parts[0] += " per " + terms.Per
	}
	if terms.Burst != "" && terms.Burst != terms.Max {
		parts = append(parts, "burst "+terms.Burst)
	}
	if terms.Cap != "hard" {
		parts = append(parts, terms.Cap)
	}
	if terms.Ceiling != "" {
		parts = append(parts, "ceiling "+terms.Ceiling)
	}
	if over := terms.Overage; over != nil {
		for _, tier := range over.Tiers {
			parts = append(parts, fmt.Sprintf("%s up to %s over", tier.Price, tier.UpTo))
		}
		parts = append(parts, fmt.Sprintf("%s %s per %s over", over.Price, over.Currency, over.Per))
	}
	return strings.Join(parts, ", ")
}
