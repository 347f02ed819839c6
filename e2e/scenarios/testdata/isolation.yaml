version: 1
on_outage: deny
identity: {api_key: {bearer: true}, trusted_header: X-Tenant}

limits:
  calls: {quota: month, max: 1000}
  seats: {quota: month, per: key, max: 100}
  jobs:  {gauge: true, max: 1000}

plans:
  standard: {}

routes:
  GET /call:  {charge: {calls: 1}}
  GET /seat:  {charge: {seats: 1}}
  POST /jobs: {charge: {jobs: {hold: response.body.id}}}
  POST /done: {charge: {calls: 1}, release: {jobs: body.ids}}
