# A routing API: priced endpoints, and a 30-day cycle of each account's own.
version: 1
identity:
  api_key: {bearer: true, header: X-API-Key}

limits:
  units:     {quota: 30d, from: anchor, error: quota_exhausted}
  tokens_ip: {bucket: 1m, per: ip, max: 60, error: rate_limited}

plans:
  free:    {units: 10_000}
  starter: {units: 100_000}
  scale:
    units: {max: 5_000_000, cap: soft, overage: {price: 0.40, per: 1000, currency: EUR}}

dashboard: {plans: [free, starter, scale]}

routes:
  GET /v1/tiles-token:          {charge: {units: 1, tokens_ip: 1}}
  GET /v1/geocode/search:       {charge: {units: 1}}
  GET /v1/geocode/reverse:      {charge: {units: 1}}
  GET /v1/geocode/autocomplete: {charge: {units: 0.1}}
  POST /v1/route:               {charge: {units: 1}}
  POST /v1/matrix:
    require: {matrix_too_large: size(body.sources) * size(body.targets) <= 2500}
    charge:  {units: size(body.sources) * size(body.targets)}
  POST /v1/isochrone:
    require: {isochrone_too_large: size(body.locations) * size(body.contours) <= 4}
    charge:  {units: 5 * size(body.locations) * size(body.contours)}

responses:
  error:
    body: {error: "{code}", message: "{message}"}
