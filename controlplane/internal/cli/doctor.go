package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/internal/doctor"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

// doctorTimeout is longer than the control plane gives its own checks.
const doctorTimeout = 20 * time.Second

// maxOwnSkew is generous, because this machine's clock may be the one that is wrong.
const maxOwnSkew = 5 * time.Second

func (a *app) doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check a running deployment, and say what to do",
		Long:  "Check a running deployment, and say what to do.\n\nIt exits with 1 if it finds a problem. A warning alone does not count.",
		Args:  argsOfUse,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if a.onlyReads = true; !cmd.Flags().Changed("timeout") {
				a.timeout = doctorTimeout
			}
			return a.doctor(cmd.Context())
		},
	}
}

func (a *app) doctor(ctx context.Context) error {
	to, err := a.connect()
	if err != nil {
		return err
	}
	asked := time.Now()
	report, err := adminv1connect.NewDoctorServiceClient(to.http, to.url, to.options).Diagnose(ctx, &adminv1.DiagnoseRequest{})
	if err != nil {
		return err
	}
	// With SQLite, no other clock could show that the control plane's is wrong.
	theirs := report.CheckedAt.AsTime()
	if skew := max(asked.Sub(theirs), time.Until(theirs)); skew > maxOwnSkew {
		report.Findings = slices.DeleteFunc(report.Findings, func(f *adminv1.Finding) bool { return f.Check == "clocks" && f.Status == doctor.OK })
		report.Findings = append(report.Findings, &adminv1.Finding{
			Check: "clocks", Status: doctor.Warning,
			Summary: fmt.Sprintf("The control plane's clock and this machine's are %v apart.", skew.Round(time.Second)),
			Advice:  "Set the one that is wrong. The control plane's decides when periods end.",
		})
	}
	rows, problems := table{{"STATUS", "CHECK", "FINDING"}}, int32(0)
	for _, finding := range report.Findings {
		if rows.add(finding.Status, finding.Check, finding.Summary); finding.Advice != "" {
			rows.add(" ", " ", finding.Advice)
		}
		if finding.Status == doctor.Problem {
			problems++
		}
	}
	if err := a.print(report, rows); err != nil || problems == 0 {
		return err
	}
	return fmt.Errorf("found %s", counted(problems, "problem"))
}
