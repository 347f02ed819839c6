# A weather API: three monthly counts for each key, and watches that exist until deleted.
version: 1

limits:
  requests:       {quota: month, per: key, charge_on: success}
  timeline_items: {quota: month, per: key, charge_on: success}
  route_calls:    {quota: month, per: key, charge_on: success}
  active_watches: {gauge: true}

plans:
  free:       {requests: 1_000, timeline_items: 100, route_calls: 0, active_watches: 0}
  starter:    {requests: 25_000, timeline_items: 10_000, route_calls: 1_000, active_watches: 500}
  pro:        {requests: 250_000, timeline_items: 100_000, route_calls: 25_000, active_watches: 10_000}
  enterprise: {extends: pro}

dashboard: {plans: [free, starter, pro]}

routes:
  all:                  {charge: {requests: 1}}
  /v1/weather/**:       {}
  /v1/weather/route:    {charge: {route_calls: 1}}
  /v1/weather/timeline: {charge: {timeline_items: response.body.items_analyzed}}
  POST /v1/weather/watches:
    charge: {active_watches: {hold: response.body.id}}
  DELETE /v1/weather/watches/{id}:
    release: {active_watches: path.id}
  GET /v1/usage: usage
  default: free

responses:
  headers: {preset: x-ratelimit, limits: [requests], always: true}
  retry_after: off
  error:
    exceeded:    {status: 429, code: rate_limit_exceeded}
    not_in_plan: {status: 402, code: billing_limit_reached}
    body:
      error: {code: "{code}", message: "{message}", details: {dimension: "{limit}"}, request_id: "{request_id}"}
      meta:  {request_id: "{request_id}", generated_at: "{now|iso_ms}"}
  usage:
    plan: "{plan}"
    environment: "{key.environment}"
    period: {start: "{requests.start|iso_ms}", end: "{requests.reset|iso_ms}"}
    usage:
      requests:       {limit: "{requests.max}", used: "{requests.used}", remaining: "{requests.remaining}"}
      timeline_items: {limit: "{timeline_items.max}", used: "{timeline_items.used}", remaining: "{timeline_items.remaining}"}
      route_calls:    {limit: "{route_calls.max}", used: "{route_calls.used}", remaining: "{route_calls.remaining}"}
      active_watches: {limit: "{active_watches.max}", used: "{active_watches.used}", remaining: "{active_watches.remaining}"}
