version: 1
limits:
  units: {quota: 30d, from: anchor}
  rate:  {bucket: 1m, max: 60}
plans:
  free:  {units: 1_000}
  pro:   {units: {max: 10_000, cap: soft, overage: {price: 1, per: 1000, currency: USD}}}
  scale: {units: {max: 100_000, cap: soft, overage: {price: 0.50, per: 1000, currency: USD}}}
  keyed: {units: {max: 500, per: key}}
