version: 1
identity:
  api_key: {bearer: true, header: X-API-Key, query: key}

limits:
  units: {quota: 30d, from: anchor, max: 1_000_000}
  # Every test calls from one address, so each has a limit of its own.
  direct:    {bucket: 30d, per: ip, max: 3}
  forwarded: {bucket: 30d, per: ip, max: 1}
  flooded:   {bucket: 30d, per: ip, max: 1}
  brief:     {bucket: 100ms, max: 5}
  uneven:    {bucket: 1500ms, max: 5}
  slow:      {bucket: 1m, max: 3}

plans:
  standard: {}

success: [2xx]

routes:
  default:        {charge: {units: 1}}
  GET /v1/items:  {charge: {units: 5}}
  POST /v1/items: {charge: {units: 2}}
  GET /v1/rows:
    charge:
      units: default(query.limit, 1)
  POST /v1/matrix:
    charge:
      units: size(body.sources) * default(body.scale, 1)
  POST /v1/chat:
    charge:
      units: {cost: response.body.usage.tokens, fallback: 100}
  GET /v1/brief: {charge: {brief: 1, uneven: 1}}
  GET /v1/slow:  {charge: {slow: 1}}
  GET /v1/usage: usage
  /open/**:      public

  POST /test.Echo/*: {charge: {units: 3}}

  GET /direct:    {access: public, charge: {direct: 1}}
  GET /forwarded: {access: public, charge: {forwarded: 1}}
  GET /flooded:   {charge: {flooded: 1, units: 1}}
