# A language-model API with OpenAI's chat route. Tokens are reserved up front, and
# settled from the response, or estimated if the call is cut short. See docs/llm.md.
version: 1

# Prompts carry images. Envoy's buffer limit has to be above this.
max_body: 12 MiB

limits:
  tokens:
    quota: month
    from: anchor
    charge_on: success
    # Without this, the SDKs retry a spent month, and one sleeps until the month ends.
    error: {headers: {x-should-retry: false}}
  per_minute: {bucket: 1m}
  streams:    {in_flight: true, retry_hint: 1s}

plans:
  free: {tokens: 100_000, per_minute: 60, streams: 2}
  pro:
    per_minute: 3_000
    streams: 50
    tokens: {max: 50_000_000, cap: soft, overage: {price: 2.50, per: 1_000_000, currency: USD}}

dashboard: {plans: [free, pro]}

variables:
  streamed: default(body.stream, false)
  # An image, a PDF or a recording costs far fewer tokens than its bytes suggest, so only its first 3,000 count.
  media_bytes: |
    default(sum(body.messages, message, default(sum(message.content, part,
      has(part.image_url.url) ? max(0, size(string(part.image_url.url)) - 3000)
      : has(part.file.file_data) ? max(0, size(string(part.file.file_data)) - 3000)
      : has(part.input_audio.data) ? max(0, size(string(part.input_audio.data)) - 3000)
      : 0), 0)), 0)
  # About 80 bytes are the JSON around the prompt, which would double the estimate for a short one.
  prompt_tokens: max(1, ceil((request.decoded_bytes - media_bytes - 80) / 4))
  # Backends differ in which of the two fields wins, so the larger counts.
  most_output_tokens: |
    max(1, default(body.n, 1)) * (has(body.max_tokens) || has(body.max_completion_tokens)
      ? max(default(body.max_tokens, 0), default(body.max_completion_tokens, 0)) : 1024)
  streamed_characters: |
    sum(response.events, chunk,
      default(size(string(chunk.choices[0].delta.content)), 0)
      + default(size(string(chunk.choices[0].delta.refusal)), 0)
      + default(size(string(chunk.choices[0].delta.reasoning_content)), default(size(string(chunk.choices[0].delta.reasoning)), 0))
      + default(size(string(chunk.choices[0].delta.tool_calls[0]["function"].arguments)), 0))
  # An event carries at least one token, and a token is about 4.5 characters.
  delivered_tokens: 'ceil(streamed ? max(size(response.events), streamed_characters / 4.5) : response.decoded_bytes / 4.5)'
  failed_at_once: |
    has(response.body.error) && sum(response.events, chunk, has(chunk.error) || default(chunk.type, "") == "ping" ? 0 : 1) == 0
  # Some upstreams send zeros until they know the usage. Dividing by zero then fails the cost, so the fallback is charged.
  input_tokens: 'response.body.usage.prompt_tokens / (response.body.usage.prompt_tokens > 0 ? 1 : 0)'
  output_tokens: |
    response.body.usage.completion_tokens / (response.body.usage.completion_tokens > 0 || streamed_characters == 0 ? 1 : 0)

routes:
  all: {charge: {per_minute: 1}}
  POST /v1/chat/completions:
    dimensions: {model: body.model}
    # A stream reports its usage only if it is asked to, in one extra event.
    set_field:
      field: body.stream_options.include_usage
      value: true
      when: streamed
      withhold: has(event.usage) && !has(event.choices[0])
    charge:
      streams: 1
      tokens:
        # An output token costs three times what an input token does.
        cost: input_tokens + 3 * output_tokens
        # The prompt is only an estimate, which should not refuse a call that would fit.
        reserve: ceil(0.75 * prompt_tokens) + 3 * most_output_tokens
        fallback: 'failed_at_once ? 0 : prompt_tokens + 3 * delivered_tokens'
        # A client that hangs up pays too, even before the response has begun.
        client_left: cost
  GET /v1/models: {}
  GET /v1/usage: usage
  default: denied

responses:
  error:
    body: {error: {type: "{code}", message: "{message}"}}
