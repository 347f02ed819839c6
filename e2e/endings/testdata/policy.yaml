version: 1
max_body: 8 MiB
limits:
  units:   {quota: month, charge_on: success}
  premium: {quota: month}
  jobs:    {gauge: true}
  tokens:  {bucket: 1h, charge_on: success}
  recent:  {window: 1h}
plans:
  free: {units: 1_000_000, premium: 0, jobs: 5, tokens: 1000, recent: 1000}
tables:
  price: {mini: 1, large-*: 10, gratis: 0}
routes:
  POST /test.Service/Flat:    {charge: {units: 5, jobs: 1}}
  POST /test.Service/Premium: {charge: {premium: 1}}
  POST /test.Service/Metered:
    charge:
      units:
        cost: 'default(response.headers["grpc-status"], "0") == "0" ? response.headers["x-cost"] : 0'
        fallback: 7
  /outcomes: {charge: {units: {cost: 100, client_left: 30, upstream_failed: 2}}}
  /usage:    {charge: {units: response.body.usage.total_tokens}}
  /download: {charge: {units: response.bytes / 1000}}
  /sized:    {charge: {units: {cost: 'response.headers["x-cost"]', reserve: request.bytes}}}
  /model:    {charge: {units: 'price[body.model] * default(body.n, 1)'}}
  /models/{model}:generate: {charge: {units: 'price[path.model]'}}
  /premium:  {charge: {premium: 'body.model == "o1" ? 1 : 0'}}
  /by-model: {charge: {units: {cost: 'price[body.model] * response.body.tokens', reserve: 10}}}
  /bucket:   {charge: {tokens: {cost: response.body.tokens, reserve: body.reserve}}}
  /window:   {charge: {recent: {cost: response.body.tokens, reserve: body.reserve}}}
  /old:      {charge: {units: 10}}
  /new:      {charge: {units: 1}}
