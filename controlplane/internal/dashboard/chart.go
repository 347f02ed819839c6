package dashboard

import (
	"cmp"
	"slices"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const (
	// chartHeight is in pixels. Widths are percentages, so a chart fits any screen and its text keeps its size.
	chartHeight = 160
	topCount    = 5
)

// chartRange is a stretch of time, up to now, that a chart can show.
type chartRange struct {
	id, name         string
	step             time.Duration
	bars, labelEvery int
	label, title     string // time layouts
}

var chartRanges = []chartRange{
	{"48h", "48 hours", time.Hour, 48, 12, "Mon 15:04", "2 Jan, 15:04"},
	{"30d", "30 days", day, 30, 7, "2 Jan", "Mon 2 Jan"},
	{"90d", "90 days", day, 90, 21, "2 Jan", "Mon 2 Jan"},
}

type (
	tab struct {
		Name, URL string
		Current   bool
	}
	chartBar struct {
		X, Width, Middle amount.Amount
		Y, Height        int64
		When, Used       string
		// Label is set on the few bars that name their time on the axis.
		Label string
	}
	gridLine struct {
		Y     int64
		Label string
	}
	ranked struct {
		Name, Note, Used string
		Percent          int64
	}
	// historyView is one quota's recent usage.
	historyView struct {
		Limit, Range, Total string
		Limits, Ranges      []tab
		Height              int
		Bars                []chartBar
		Grid                []gridLine
		Routes, Keys        []ranked
		Dimensions          []dimensionView
	}
)

// history draws the quota and range that the visitor chose. It is nil if the policy has no quota.
func (d *Dashboard) history(v *visit, path string, usage ledger.Usage, keys []ledger.Key, f figures) (*historyView, error) {
	quotas := slices.DeleteFunc(slices.Clone(usage.Policy.Limits), func(limit *edgev1.Limit) bool {
		return limit.Kind != edgev1.Kind_KIND_QUOTA || !admission.IsTallied(limit)
	})
	if len(quotas) == 0 {
		return nil, nil
	}
	limit := quotas[max(slices.IndexFunc(quotas, func(limit *edgev1.Limit) bool { return limit.Name == v.query("limit") }), 0)]
	shown := rangeFor(limit, v.query("range"))
	view := &historyView{Limit: limitName(limit), Range: shown.name, Height: chartHeight}
	for _, quota := range quotas {
		view.Limits = append(view.Limits, tab{limitName(quota), v.with(path, "limit", quota.Name), quota == limit})
	}
	for _, r := range chartRanges {
		view.Ranges = append(view.Ranges, tab{r.name, v.with(path, "range", r.id), r == shown})
	}

	first := d.Now().UTC().Truncate(shown.step).Add(-time.Duration(shown.bars-1) * shown.step)
	byTime := ledger.HistoryQuery{Account: usage.Account.Id, Limit: limit.Name, SinceUS: first.UnixMicro()}
	byRoute, byKey := byTime, byTime
	byTime.ByHour, byTime.ByDay, byRoute.ByRoute, byKey.ByKey = shown.step < day, shown.step == day, true, true
	byRoute.ByAllDimensions = true
	rows, err := d.Ledger.History(v.Context(), byTime)
	if err != nil {
		return nil, err
	}
	total := view.draw(rows, shown, first, f)
	if rows, err = d.Ledger.History(v.Context(), byRoute); err != nil {
		return nil, err
	}
	view.Dimensions = dimensionViews(rows, total, f)
	routes := sumBy(rows, func(row ledger.HistoryRow) string { return row.Route })
	view.Routes = rank(routes, total, f, func(row ledger.HistoryRow) (string, string) { return cmp.Or(row.Route, "other routes"), "" })
	if len(keys) > 0 {
		rows, err = d.Ledger.History(v.Context(), byKey)
		view.Keys = rank(rows, total, f, func(row ledger.HistoryRow) (string, string) { return nameKey(keys, row.Key) })
	}
	return view, err
}

func rangeFor(limit *edgev1.Limit, id string) chartRange {
	if chosen := slices.IndexFunc(chartRanges, func(r chartRange) bool { return r.id == id }); chosen >= 0 {
		return chartRanges[chosen]
	}
	if limit.Cycle == edgev1.Cycle_CYCLE_HOUR || limit.Cycle == edgev1.Cycle_CYCLE_DAY {
		return chartRanges[0]
	}
	return chartRanges[1]
}

func (view *historyView) draw(rows []ledger.HistoryRow, shown chartRange, first time.Time, f figures) (total amount.Amount) {
	used := make([]amount.Amount, shown.bars)
	for _, row := range rows {
		// A proxy whose clock is ahead can report the hour to come.
		i := min(int(utc(row.StartUS).Sub(first)/shown.step), shown.bars-1)
		used[i], total = used[i].Plus(row.Used), total.Plus(row.Used)
	}
	if total == 0 {
		return 0
	}
	view.Total = f.used(total)
	step, steps := axis(slices.Max(used).Ceil())
	for i := range steps + 1 {
		view.Grid = append(view.Grid, gridLine{chartHeight - chartHeight*i/steps, compact(step * i)})
	}
	slot := 100 * amount.One / amount.Amount(shown.bars)
	for i, value := range used {
		at, left := first.Add(time.Duration(i)*shown.step), slot*amount.Amount(i)
		height := amount.Amount(amount.MulDivCeil(int64(value), chartHeight, step*steps)).Ceil()
		bar := chartBar{
			X: left + slot/8, Width: slot * 3 / 4, Middle: left + slot/2, Y: chartHeight - height, Height: height,
			When: at.Format(shown.title), Used: f.used(value),
		}
		if i%shown.labelEvery == shown.labelEvery/2 {
			bar.Label = at.Format(shown.label)
		}
		view.Bars = append(view.Bars, bar)
	}
	return total
}

// axis finds the smallest round step of which at most four reach a figure.
func axis(most int64) (step, steps int64) {
	for power := int64(1); ; power *= 10 {
		for _, step := range []int64{power, 2 * power, 5 * power} {
			if 4*step >= most {
				return step, (most + step - 1) / step
			}
		}
	}
}

// sumBy adds the use of the rows in each group to the first of them.
func sumBy(rows []ledger.HistoryRow, groupOf func(ledger.HistoryRow) string) (sums []ledger.HistoryRow) {
	places := map[string]int{}
	for _, row := range rows {
		group := groupOf(row)
		if i, found := places[group]; found {
			sums[i].Used = sums[i].Used.Plus(row.Used)
		} else {
			places[group], sums = len(sums), append(sums, row)
		}
	}
	return sums
}

func rank(rows []ledger.HistoryRow, total amount.Amount, f figures, name func(ledger.HistoryRow) (name, note string)) (top []ranked) {
	slices.SortStableFunc(rows, func(a, b ledger.HistoryRow) int { return cmp.Compare(b.Used, a.Used) })
	for _, row := range rows[:min(len(rows), topCount)] {
		if row.Used > 0 {
			one := ranked{Used: f.used(row.Used), Percent: amount.MulDivCeil(int64(row.Used), 100, int64(max(total, row.Used)))}
			one.Name, one.Note = name(row)
			top = append(top, one)
		}
	}
	return top
}

func nameKey(keys []ledger.Key, id uint64) (name, note string) {
	if id == 0 {
		return "no key", ""
	}
	switch i := slices.IndexFunc(keys, func(key ledger.Key) bool { return key.Id == id }); {
	case i < 0:
	case keys[i].Internal:
		note = "internal"
	case len(keys[i].Labels) > 0:
		note = keys[i].Labels[0].Value
	}
	return render.KeyID(id), note
}
