version: 1
identity:
  api_key: {bearer: true}
statement_grace: 1s

limits:
  units: {quota: 30d, from: anchor}

plans:
  free:  {units: 5}
  pro:   {units: {max: 10, cap: soft, overage: {price: 1, currency: USD}}}
  scale: {units: {max: 100, cap: soft, overage: {price: 0.50, currency: USD}}}

routes:
  GET /work:  {charge: {units: query.units}}
  GET /usage: usage
