# Hard caps that the load comes nowhere near, but for the `spent` plan's.
version: 1
max_body: 24 MiB
variables:
  tokens: response.body.usage.prompt_tokens + response.body.usage.completion_tokens
  characters: sum(response.events, chunk, default(size(string(chunk.choices[0].delta.content)), 0))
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
  # A call that wrk hangs up on costs as much as any other, so that the ledger can be checked.
  GET /v1/chat:
    charge:
      units: {cost: tokens, fallback: 512, client_left: cost}
  GET /v1/estimated:
    charge:
      units: {cost: tokens, fallback: 'max(512, characters / 40)', client_left: cost}
  GET /v1/slow:    {charge: {units: 1, per_second: 1}}
  GET /v1/guarded: {charge: {units: 1, by_address: 1}}
