version: 1
limits:
  units:      {quota: month}
  per_minute: {bucket: 1m, label: requests}
  watches:    {gauge: true}
plans:
  free:    {units: 10_000, per_minute: 60, watches: 0}
  starter: {units: 100_000, per_minute: 600, watches: 50}
  keyed:   {units: {max: 50_000, per: key}, per_minute: 600, watches: unlimited}
  scale:
    units: {max: 5_000_000, cap: soft, overage: {price: 0.40, per: 1000, currency: EUR}}
    per_minute: 6000
    watches: 500
dashboard: {plans: [free, starter, scale]}
routes:
  default:                      {charge: {units: 1, per_minute: 1}}
  POST /v1/matrix:              {charge: {units: size(body.sources) * size(body.targets)}}
  POST /v1/route:               {charge: {units: 1}}
  GET /v1/geocode/search:       {charge: {units: 1}}
  GET /v1/geocode/autocomplete: {charge: {units: 0.1}}
  POST /v1/watches:             {charge: {watches: {hold: response.body.id}}}
