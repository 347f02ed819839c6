# A search API: a limit a second and a limit a month, both in one set of headers.
version: 1

limits:
  per_second: {window: 1s}
  monthly:    {quota: 30d, from: anchor, charge_on: success}

plans:
  free: {per_second: 1, monthly: 15_000}
  pro:  {per_second: 50, monthly: 20_000_000}

dashboard: {plans: [free, pro]}

routes:
  all: {charge: {per_second: 1, monthly: 1}}
  GET /v1/search: {}

responses:
  headers: x-ratelimit-list
  error:
    exceeded: {status: 422}
