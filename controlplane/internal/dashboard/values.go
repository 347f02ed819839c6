package dashboard

import (
	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

const valuesShown = 10

// valuesView is an account's busiest values under one limit that counts by value.
type valuesView struct {
	Limit, Name, Every, By string
	Count, MaxValues       int64
	Rows                   []valueRow
}

type valueRow struct {
	meterView
	// Override is what an override of the value is named.
	Value, Override string
}

func (d *Dashboard) valueViews(v *visit, usage ledger.Usage) (views []valuesView, err error) {
	for _, limit := range usage.Policy.Limits {
		if limit.By == "" {
			continue
		}
		values, err := d.Ledger.Values(v.Context(), usage.Account.Id, limit.Name, valuesShown)
		if err != nil {
			return nil, err
		}
		view := valuesView{Limit: limit.Name, Name: limitName(limit), Every: everyText(limit), By: limit.By, Count: values.Count, MaxValues: int64(limit.MaxValues)}
		for _, m := range values.Busiest {
			view.Rows = append(view.Rows, valueRow{newMeterView(m, exactFigures, d.Now()), m.Value, ledger.ValueOverride(limit.Name, m.Value)})
		}
		views = append(views, view)
	}
	return views, nil
}
