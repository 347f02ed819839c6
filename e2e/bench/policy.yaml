# Hard caps that the load comes nowhere near, but for the `spent` plan's.
version: 1
max_body: 24 MiB
limits:
  units:      {quota: month}
  per_second: {window: 1s, max: 1}
  by_address: {bucket: 1h, per: ip, max: 100}
plans:
  large: {units: 1_000_000_000_000}
  spent: {units: 0.5}
routes:
  GET /v1/items:   {charge: {units: 1}}
  POST /v1/matrix: {charge: {units: size(body.sources) * size(body.targets)}}
  POST /v1/prompt: {charge: {units: body.max_tokens}}
  GET /v1/slow:    {charge: {units: 1, per_second: 1}}
  GET /v1/guarded: {charge: {units: 1, by_address: 1}}
