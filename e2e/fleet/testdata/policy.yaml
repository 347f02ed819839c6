# The tests add on_outage, and a last route by which they see that it is in force.
version: 1

limits:
  calls:  {quota: 30d, from: anchor, max: 1_000_000_000}
  ample:  {bucket: 1s, max: 1_000_000}
  window: {window: 1s, max: 1}
  bucket: {bucket: 1s, max: 1}
  wallet: {quota: 30d, from: anchor, max: 0, cap: prepaid}
  budget: {quota: never, per: global, max: 3000}
  crowd:  {window: 1h, per: global, max: 1000}
  user:   {quota: 30d, from: anchor, max: 400, by: query.user}
  pace:   {window: 1h, max: 150, by: query.user}

plans:
  standard: {}

routes:
  default:     denied
  GET /call:   {charge: {calls: 1}}
  GET /paced:  {charge: {calls: 1, ample: 1}}
  GET /window: {charge: {window: 1}}
  GET /bucket: {charge: {bucket: 1}}
  GET /wallet: {charge: {wallet: 1}}
  GET /budget: {charge: {calls: 1, budget: 1}}
  GET /crowd:  {charge: {calls: 1, crowd: 1}}
  GET /user:   {charge: {calls: 1, user: 1}}
  GET /pace:   {charge: {calls: 1, pace: 1}}
  GET /endless:
    charge: {calls: {cost: response.body.cost, fallback: 1}}
