# The history edits the prices, and the periods of exports and reports.
version: 1
statement_grace: 3d

limits:
  units:   {quota: month}
  credits: {quota: 30d, from: anchor, max: 100, cap: soft, overage: {price: 3, currency: JPY}}
  exports: {quota: week, max: 10, cap: soft, overage: {price: 0.125, currency: KWD}}
  reports: {quota: month, from: anchor, max: 10, cap: soft, overage: {price: 2, currency: USD}}
  trial:   {quota: never, max: 500}
  jobs:    {gauge: true, max: 5, hold_timeout: 30d}

plans:
  free:  {units: 1000}
  pro:   {units: {max: 2000, cap: soft, overage: {price: 1.15, per: 100, currency: EUR}}}
  scale: {units: {max: 5000, cap: soft, overage: {price: 0.45, per: 100, currency: EUR}}}
  team:  {units: {max: 500, per: key, cap: soft, overage: {price: 0.85, per: 100, currency: USD}}}

routes:
  GET /units:   {charge: {units: 1}}
  GET /credits: {charge: {credits: 1}}
  GET /exports: {charge: {exports: 1}}
  GET /reports: {charge: {reports: 1}}
  GET /trial:   {charge: {trial: 1}}
  POST /jobs:   {charge: {jobs: 1}}
