# The policy of the part `values`. No cap is near but `max_values`, which is left at its default.
version: 1
limits:
  units:    {quota: month}
  per_user: {quota: month, by: 'headers["x-user"]'}
plans:
  large: {units: 1_000_000_000_000, per_user: 1_000_000}
routes:
  GET /v1/users: {charge: {units: 1, per_user: 1}}
