# A call that wrk hangs up on costs as much as any other, so that the ledger can be checked.
version: 1
limits:
  units: {quota: month}
plans:
  large: {units: 1_000_000_000_000}
variables:
  tokens: response.body.usage.prompt_tokens + response.body.usage.completion_tokens
  characters: sum(response.events, chunk, default(size(string(chunk.choices[0].delta.content)), 0))
routes:
  GET /v1/chat:
    charge:
      units: {cost: tokens, fallback: 512, client_left: cost}
  GET /v1/estimated:
    charge:
      units: {cost: tokens, fallback: 'max(512, characters / 40)', client_left: cost}
