# A reseller of language models, with OpenAI's and Anthropic's routes. Calls are
# priced in dollars by model. The models and their prices are invented. See docs/llm.md.
version: 1

# OpenAI's SDK sends the key as a bearer token, and Anthropic's in X-Api-Key.
identity: {api_key: {bearer: true, header: x-api-key}}

# Prompts carry images. Envoy's buffer limit has to be above this.
max_body: 12 MiB

limits:
  usd:
    quota: month
    from: anchor
    charge_on: success
    label: monthly spending
    error:
      code: insufficient_quota
      # Without this, the SDKs retry a spent month, and one sleeps until the month ends.
      headers: {x-should-retry: false}
      reserved: {code: rate_limit_exceeded}
  tokens:   {bucket: 1m, charge_on: success, label: tokens per minute}
  requests: {bucket: 1m, label: requests per minute}

plans:
  trial: {usd: 5, tokens: 100_000, requests: 60}
  metered:
    tokens: 2_000_000
    requests: 3_000
    usd: {max: 0, cap: soft, overage: {price: 1, per: 1, currency: USD}}

dashboard: {plans: [trial, metered]}

tables:
  # Dollars for a million tokens. There is no default, so an unknown model is refused.
  price:
    aster-nano:       {input: 0.05, cached: 0.005, output: 0.4}
    aster-mini:       {input: 0.25, cached: 0.025, output: 2}
    aster-1:          {input: 1.25, cached: 0.125, output: 10}
    aster-1-pro:      {input: 15, cached: 1.5, output: 120}
    aster-code:       {input: 1.5, cached: 0.15, output: 12}
    birch-small:      {input: 0.1, cached: 0.05, output: 0.3}
    birch-medium:     {input: 0.4, cached: 0.2, output: 2}
    birch-large:      {input: 2, cached: 1, output: 6}
    birch-vision:     {input: 2.5, cached: 1.25, output: 10}
    birch-think:      {input: 3, cached: 0.75, output: 12}
    cedar-lite:       {input: 0.8, cached: 0.08, output: 4}
    cedar-2:          {input: 3, cached: 0.3, output: 15}
    cedar-2-long:     {input: 6, cached: 0.6, output: 22.5}
    cedar-max:        {input: 5, cached: 0.5, output: 25}
    cedar-think:      {input: 15, cached: 1.5, output: 75}
    dahlia-3b:        {input: 0.02, cached: 0.01, output: 0.04}
    dahlia-8b:        {input: 0.05, cached: 0.025, output: 0.1}
    dahlia-34b:       {input: 0.3, cached: 0.15, output: 0.6}
    dahlia-70b:       {input: 0.6, cached: 0.3, output: 0.9}
    dahlia-400b:      {input: 3, cached: 1.5, output: 3}
    elm-flash:        {input: 0.075, cached: 0.02, output: 0.3}
    elm-flash-2:      {input: 0.15, cached: 0.04, output: 0.6}
    elm-pro:          {input: 1.25, cached: 0.31, output: 5}
    elm-pro-2:        {input: 2.5, cached: 0.62, output: 15}
    elm-ultra:        {input: 7, cached: 1.75, output: 21}
    fern-chat:        {input: 0.27, cached: 0.07, output: 1.1}
    fern-reason:      {input: 0.55, cached: 0.14, output: 2.19}
    fern-embed:       {input: 0.02, cached: 0.02, output: 0}
    fern-embed-large: {input: 0.13, cached: 0.13, output: 0}
    fern-preview:     {input: 0, cached: 0, output: 0}
    # Dated snapshots and fine-tuned models match by prefix.
    aster-1-20*:      {input: 1.25, cached: 0.125, output: 10}
    "ft:aster-mini:*": {input: 0.5, cached: 0.05, output: 4}
  trial_models: [aster-nano, aster-mini, cedar-lite, dahlia-*, fern-*]

variables:
  streamed: default(body.stream, false)
  input_price:  price[body.model].input / 1e6
  cached_price: price[body.model].cached / 1e6
  output_price: price[body.model].output / 1e6

  # Estimates, for a reservation and for a call that is cut short. An image, a PDF or a
  # recording costs far fewer tokens than its bytes suggest, so only its first 3,000 count.
  # Anthropic's can also be inside a tool's result, or inside a document made of blocks.
  media_bytes: |
    default(sum(body.messages, message, default(sum(message.content, part,
      has(part.image_url.url) ? max(0, size(string(part.image_url.url)) - 3000)
      : has(part.file.file_data) ? max(0, size(string(part.file.file_data)) - 3000)
      : has(part.input_audio.data) ? max(0, size(string(part.input_audio.data)) - 3000)
      : has(part.source.data) && default(part.source.type, "") == "base64" ? max(0, size(string(part.source.data)) - 3000)
      : has(part.content) ? sum(part.content, block,
        has(block.source.data) && default(block.source.type, "") == "base64" ? max(0, size(string(block.source.data)) - 3000) : 0)
      : has(part.source.content) ? sum(part.source.content, block,
        has(block.source.data) && default(block.source.type, "") == "base64" ? max(0, size(string(block.source.data)) - 3000) : 0)
      : 0), 0)), 0)
  # About 80 bytes are the JSON around the prompt, which would double the estimate for a short one.
  prompt_tokens: max(1, ceil((request.decoded_bytes - media_bytes - 80) / 4))
  most_output_tokens: |
    max(1, default(body.n, 1)) * (has(body.max_tokens) || has(body.max_completion_tokens)
      ? max(default(body.max_tokens, 0), default(body.max_completion_tokens, 0)) : 1024)
  failed_at_once: |
    has(response.body.error) && sum(response.events, chunk, has(chunk.error) || default(chunk.type, "") == "ping" ? 0 : 1) == 0

  # OpenAI counts cached tokens among the prompt's.
  openai_cached: default(response.body.usage.prompt_tokens_details.cached_tokens, 0)
  openai_characters: |
    sum(response.events, chunk,
      default(size(string(chunk.choices[0].delta.content)), 0)
      + default(size(string(chunk.choices[0].delta.refusal)), 0)
      + default(size(string(chunk.choices[0].delta.reasoning_content)), default(size(string(chunk.choices[0].delta.reasoning)), 0))
      + default(size(string(chunk.choices[0].delta.tool_calls[0]["function"].arguments)), 0))
  openai_delivered: |
    ceil(!streamed ? response.decoded_bytes / 4.5 : max(size(response.events), openai_characters / 4.5))
  # Some upstreams send zeros until they know the usage. Dividing by zero then fails the cost, so the fallback is charged.
  openai_input: 'response.body.usage.prompt_tokens / (response.body.usage.prompt_tokens > 0 ? 1 : 0)'
  openai_output: |
    response.body.usage.completion_tokens / (response.body.usage.completion_tokens > 0 || openai_characters == 0 ? 1 : 0)

  # Anthropic counts them apart. A stream gives the input in its first event, under `message`, and the output at its end.
  anthropic_input: |
    default(response.body.usage.input_tokens, response.body.message.usage.input_tokens)
  anthropic_cache_read: |
    default(response.body.usage.cache_read_input_tokens, default(response.body.message.usage.cache_read_input_tokens, 0))
  anthropic_cache_written: |
    default(response.body.usage.cache_creation_input_tokens, default(response.body.message.usage.cache_creation_input_tokens, 0))
  # Writing to the cache costs a quarter more than other input.
  anthropic_input_cost: |
    (anthropic_input + 1.25 * anthropic_cache_written) * input_price + anthropic_cache_read * cached_price
  anthropic_gave_input: default(anthropic_input + anthropic_cache_read + anthropic_cache_written, 0) > 0
  anthropic_characters: |
    sum(response.events, chunk,
      default(size(string(chunk.delta.text)), 0) + default(size(string(chunk.delta.thinking)), 0)
      + default(size(string(chunk.delta.partial_json)), 0))
  anthropic_delivered: 'ceil((streamed ? anthropic_characters : response.decoded_bytes) / 4.5)'
  anthropic_output: |
    response.body.usage.output_tokens
    / (anthropic_gave_input && (response.body.usage.output_tokens > 0 || anthropic_characters == 0) ? 1 : 0)

  plan_has_model: caller.plan != "trial" || body.model in trial_models
  # A key can be held to some models: allot key create ACCOUNT --label models=aster-mini,elm-pro
  key_has_model: '!has(caller.labels.models) || body.model in caller.labels.models'

x-model-rules: &model_rules
  model_not_found: &known_model
    condition: body.model in price
    status: 404
    message: There is no such model.
  model_not_in_plan:
    condition: plan_has_model
    status: 403
    message: The trial does not include this model.
  model_not_allowed:
    condition: key_has_model
    status: 403
    message: This key may not use this model.

routes:
  all: {charge: {requests: 1}}

  POST /v1/chat/completions:
    require: *model_rules
    dimensions: {model: body.model}
    set_field:
      field: body.stream_options.include_usage
      value: true
      when: streamed
      withhold: has(event.usage) && !has(event.choices[0])
    charge:
      usd:
        cost: |
          (openai_input - openai_cached) * input_price + openai_cached * cached_price + openai_output * output_price
        reserve: prompt_tokens * input_price + most_output_tokens * output_price
        fallback: 'failed_at_once ? 0 : prompt_tokens * input_price + openai_delivered * output_price'
        client_left: cost
      tokens:
        cost: openai_input + openai_output
        # Only the prompt is reserved. The output is a debt, which later calls wait for.
        reserve: prompt_tokens
        fallback: 'failed_at_once ? 0 : prompt_tokens + openai_delivered'
        client_left: cost

  POST /v1/embeddings:
    require: *model_rules
    dimensions: {model: body.model}
    charge:
      usd:
        cost: openai_input * input_price
        reserve: prompt_tokens * input_price
        fallback: 'failed_at_once ? 0 : prompt_tokens * input_price'
        client_left: cost
      tokens:
        cost: openai_input
        reserve: prompt_tokens
        fallback: 'failed_at_once ? 0 : prompt_tokens'
        client_left: cost

  POST /v1/messages:
    # A requirement's name is its error type.
    require:
      not_found_error: *known_model
      permission_error:
        condition: plan_has_model && key_has_model
        status: 403
        message: Your plan or this key does not include this model.
    dimensions: {model: body.model}
    charge:
      usd:
        cost: anthropic_input_cost + anthropic_output * output_price
        reserve: prompt_tokens * input_price + most_output_tokens * output_price
        fallback: |
          failed_at_once ? 0
          : (anthropic_gave_input ? anthropic_input_cost : prompt_tokens * input_price) + anthropic_delivered * output_price
        client_left: cost
      tokens:
        cost: anthropic_input + anthropic_cache_written + anthropic_output
        reserve: prompt_tokens
        fallback: |
          failed_at_once ? 0
          : (anthropic_gave_input ? anthropic_input + anthropic_cache_written : prompt_tokens) + anthropic_delivered
        client_left: cost
    responses:
      headers:
        - limits: [requests, tokens]
          show: each
          fields:
            anthropic-ratelimit-{limit}-limit: "{max|floor}"
            anthropic-ratelimit-{limit}-remaining: "{remaining|floor}"
            anthropic-ratelimit-{limit}-reset: "{reset}"
      error:
        body: {type: error, error: {type: "{code}", message: "{message}"}, request_id: "{request_id}"}
        exceeded: rate_limit_error
        unauthenticated: authentication_error
        suspended: permission_error
        not_in_plan: permission_error
        unavailable: api_error

  GET /v1/models: {}
  GET /v1/usage: usage
  default: denied

responses:
  headers:
    - limits: [requests, tokens]
      show: each
      fields:
        x-ratelimit-limit-{limit}: "{max|floor}"
        x-ratelimit-remaining-{limit}: "{remaining|floor}"
        x-ratelimit-reset-{limit}: "{reset|seconds}s"
  error:
    body: {error: {message: "{message}", type: "{code}", param: null, code: "{code}"}}
    exceeded: rate_limit_exceeded
    unauthenticated: invalid_api_key
