version: 1
limits:
  units:   {quota: month}
  exports: {quota: day, max: 5}
plans:
  free:  {units: 1_000}
  pro:   {units: {max: 10_000, cap: soft, overage: {price: 1, per: 1000, currency: USD}}}
  scale: {units: {max: 100_000, cap: soft, overage: {price: 0.50, per: 1000, currency: USD}}}
  bigco: {units: {max: 777_000, cap: soft, overage: {price: 0.07, per: 1000, currency: CHF}}}
dashboard: {plans: [free, pro]}
