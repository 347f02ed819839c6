package billing_test

import (
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const usageHeadings = "\ufeffaccount,hour,limit,period_start,key_id,route,used,internal,requests,shadow_refusals"

func withDimensions(dimensions string) string {
	return strings.Replace(policy, "default: {", "default: {dimensions: {"+dimensions+"}, ", 1)
}

func TestExportsOfDimensions(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		for name, check := range map[string]func(books){"cells": exportedDimensions, "pages": columnsStayTheSameBetweenPages} {
			t.Run(name, func(t *testing.T) {
				check(books{planetest.Start(t, withDimensions("model: query.model"), server.Options{Database: fresh(t)}), t})
			})
		}
	})
}

func exportedDimensions(b books) {
	b.Create("acme", "open")
	planetest.Same(b.t, "before any usage", b.usage(&adminv1.ExportUsageRequest{}), usageHeadings+",model\n")
	b.UsePolicy(withDimensions("model: query.model, used: query.used"))
	for _, values := range []map[string]string{nil, {"model": "=cmd()"}, {"model": "<b>", "used": `a,"b"`}, {"used": "007"}} {
		b.Report(b.Admit(use{Account: "acme", Amount: "2", Dimensions: values}))
	}
	b.UsePolicy(policy)

	// The order within an hour is that of ids, which means nothing.
	lines := func(format string) []string {
		return slices.Sorted(strings.Lines(b.usage(&adminv1.ExportUsageRequest{Format: format})))
	}
	const row = "acme,2027-01-10T12:00:00Z,units,2027-01-01T00:00:00Z,,default,2,0,1,0,"
	planetest.Same(b.t, "CSV", lines("csv"), []string{
		row + "'=cmd(),\n", row + ",\n", row + ",'007\n", row + `<b>,"a,""b"""` + "\n", usageHeadings + ",model,dimensions.used\n",
	})
	const object = `{"account":"acme","hour":"2027-01-10T12:00:00Z","limit":"units","periodStart":"2027-01-01T00:00:00Z","keyId":"",` +
		`"route":"default","used":"2","internal":"0","requests":"1","shadowRefusals":"0"`
	planetest.Same(b.t, "JSON Lines", lines("jsonl"), []string{
		object + `,"dimensions":{"model":"=cmd()"}}` + "\n",
		object + `,"dimensions":{"model":"\u003cb\u003e","used":"a,\"b\""}}` + "\n",
		object + `,"dimensions":{"used":"007"}}` + "\n",
		object + "}\n",
	})
}

func columnsStayTheSameBetweenPages(b books) {
	const hours, models = 27, 190
	b.Create("acme", "open")
	for range hours {
		var batches []*edgev1.Batch
		for i := range models {
			batches = append(batches, b.AdmitIn(planetest.Time("2027-01-01 00:00"), use{Account: "acme", Amount: "1", Dimensions: map[string]string{"model": fmt.Sprint("m", i)}}))
		}
		b.Report(batches...)
		b.Pass(time.Hour)
	}
	first := planetest.Must(b.Billing.ExportUsage(b.t.Context(), &adminv1.ExportUsageRequest{}))
	if first.NextPageToken == "" {
		b.t.Fatal("the export has one page")
	}
	b.UsePolicy(withDimensions("app: query.app, model: query.model"))
	b.Report(b.Admit(use{Account: "acme", Amount: "1", Dimensions: map[string]string{"app": "web", "model": "new"}}))

	// The reader refuses rows of unequal length.
	rows := planetest.Must(csv.NewReader(strings.NewReader(first.Data + b.usage(&adminv1.ExportUsageRequest{PageToken: first.NextPageToken}))).ReadAll())
	planetest.Same(b.t, "headings", strings.Join(rows[0], ","), usageHeadings+",model")
	got, want := map[string]int{}, map[string]int{"new": 1}
	for _, row := range rows[1:] {
		got[row[10]]++
	}
	for i := range models {
		want[fmt.Sprint("m", i)] = hours
	}
	planetest.Same(b.t, "rows of each model", got, want)
	headings, _, _ := strings.Cut(b.usage(&adminv1.ExportUsageRequest{}), "\n")
	planetest.Same(b.t, "the next export's headings", headings, usageHeadings+",app,model")
}
