version: 1

limits:
  calls: {quota: month}

plans:
  small:   {calls: 200}
  large:   {calls: 300}
  metered: {calls: {max: 100, cap: soft, overage: {price: 0.25, currency: EUR}}}

routes:
  GET /call: {charge: {calls: 1}}

on_outage: deny
