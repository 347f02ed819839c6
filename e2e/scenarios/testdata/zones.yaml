version: 1
identity:
  api_key: {bearer: true}

limits:
  daily:   {quota: day, timezone: Europe/Berlin, max: 2}
  own_day: {quota: day, from: anchor, timezone: Europe/Berlin, max: 2}
  monthly: {quota: month, from: anchor, timezone: Asia/Shanghai, max: 1}

plans:
  free: {}

routes:
  GET /daily:   {charge: {daily: 1}}
  GET /own-day: {charge: {own_day: 1}}
  GET /monthly: {charge: {monthly: 1}}
