# A maps API: two daily allowances when free, and no limits when paid.
version: 1

limits:
  tiles:  {quota: day, label: tile requests}
  places: {quota: day, label: place requests}

plans:
  free: {tiles: 2_000, places: 1_000}
  paid: {tiles: unlimited, places: unlimited}

dashboard: {plans: [free, paid]}

routes:
  GET /v1/tiles/**:         {charge: {tiles: 1}}
  /v1/places/**:            {charge: {places: 1}}
  GET /v1/rate-limit/usage: usage
  default:                  denied

responses:
  # An unlimited limit has no headers, so the paid plan gets none.
  headers: {preset: x-ratelimit-named, always: true}
  error:
    body: {error: "{code}", message: "{message}"}
    exceeded:
      code: Rate limit exceeded
      message: >-
        You have used your {max|grouped} {label} for today. The count resets
        at {reset|iso_ms}. Upgrade to the paid plan to lift the limit.
      body: {error: "{code}", message: "{message}", endpoint: "{limit}", limit: "{max}", reset: "{reset|iso_ms}"}
  usage:
    organizationId: "{account}"
    usage:
      tiles:  {limit: "{tiles.max}", current: "{tiles.used}", remaining: "{tiles.remaining}"}
      places: {limit: "{places.max}", current: "{places.used}", remaining: "{places.remaining}"}
      resetAt: "{tiles.reset|unix_ms}"
