# A language-model API: tokens are reserved up front, and settled from the response.
version: 1

limits:
  tokens:     {quota: month, from: anchor, charge_on: success}
  per_minute: {bucket: 1m}
  streams:    {in_flight: true, retry_hint: 1s}

plans:
  free: {tokens: 100_000, per_minute: 60, streams: 2}
  pro:
    per_minute: 3_000
    streams: 50
    tokens: {max: 50_000_000, cap: soft, overage: {price: 2.50, per: 1_000_000, currency: USD}}

dashboard: {plans: [free, pro]}

routes:
  all: {charge: {per_minute: 1}}
  POST /v1/chat/completions:
    charge:
      streams: 1
      tokens:
        # An output token costs three times what an input token does.
        reserve: 3 * default(body.max_tokens, 1024)
        # From a JSON response or a stream's last event. If neither has it, the reservation stands.
        cost: response.body.usage.prompt_tokens + 3 * response.body.usage.completion_tokens
  GET /v1/models: {}
  GET /v1/usage: usage
  default: denied

responses:
  error:
    body: {error: {type: "{code}", message: "{message}"}}
