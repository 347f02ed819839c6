version: 1
on_outage: deny

identity:
  api_key:
    scheme: [Bearer, Token, ApiKey]
    basic: [user, password]
    header: [X-API-Key, Api-Key]
    query: api_key
    path: key
    prefix: sk_live_
upstream: {strip_key: true}
hosts: {only: [127.0.0.1, "*.example.com"]}

limits:
  calls:     {quota: month, max: 1000}
  by_key:    {quota: month, per: key, max: 3}
  strangers: {quota: day, per: ip, max: 2}
  budget:    {quota: day, per: global, max: 3}
  user:      {quota: day, max: 2, by: 'headers["x-user"]', max_values: 4}
  model:     {window: 1h, max: 5, by: body.model}
  team:      {bucket: 1h, max: 2, by: caller.labels.team}
  wallet:    {quota: month, max: 0, cap: prepaid}
  roofed:    {quota: month, max: 1, cap: soft, ceiling: 3, overage: {price: 1, currency: EUR}}
  watched:   {quota: day, max: 1, by: query.user, shadow: true}

plans:
  free: {}

routes:
  default: denied
  GET /call:      {charge: {calls: 1}}
  GET /other:     {charge: {calls: 1}}
  GET /v2/{key}:  {charge: {calls: 1}}
  /files/**:      {charge: {calls: 1}}
  GET /wallet:    {charge: {wallet: 2}}
  GET /roofed:    {charge: {roofed: 1}}
  GET /usage:     usage
  GET /keyed:     {charge: {by_key: 1}}
  GET /open:      {access: optional, charge: {calls: 1, strangers: 1}}
  GET /shared:    {access: optional, charge: {calls: 1, budget: 1}}
  GET /user:      {charge: {calls: 1, user: 1}}
  POST /model:    {charge: {model: {reserve: 1, cost: response.body.cost}}}
  GET /team:      {charge: {team: 1}}
  GET /watched:   {charge: {calls: 1, watched: 1}}
  GET /price:     {charge: {calls: 'request.host == "dear.example.com" ? 10 : 1'}}
  GET /routed:    {charge: {calls: 1}}
  GET dear.example.com/routed: {charge: {calls: 100}}
