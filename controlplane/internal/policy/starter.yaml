# An Allot policy: what is counted, what each plan gives, and what each route costs.
#
#   allot check FILE      finds every fault
#   allot explain --help  shows what a request would cost
#
# A running `allot serve` picks up changes to this file by itself.
version: 1

# Where callers put their key.
identity:
  api_key: {bearer: true, header: X-API-Key}

# What is counted. A limit is per account unless it says `per: key` or `per: ip`.
limits:
  credits:
    quota: month          # or hour, day, week, year, never, or a length such as 30d
    from: anchor          # each account's own billing date; leave out for the calendar
    charge_on: success    # a call that fails upstream is refunded
  per_minute:
    bucket: 1 minute      # a token bucket; `window` is an exact sliding window
  per_ip:
    bucket: 1 minute
    per: ip
    max: 600

# What each plan gives: a number, 0 for "not in this plan", or unlimited.
plans:
  free:
    credits: 1_000
    per_minute: 60
  pro:
    per_minute: 600
    credits:
      max: 100_000
      cap: soft           # never refused; what is over goes on the statement
      overage: {price: 0.50, per: 1_000, currency: USD}
  enterprise:
    extends: pro
    credits: unlimited

# The plans that a customer's usage page shows beside their own.
dashboard:
  plans: [free, pro]

# What each route costs. The most specific route wins, whatever the order.
routes:
  all:                    # added to every route
    charge: {per_minute: 1, per_ip: 1}
  default:                # a request that matches no route
    charge: {credits: 1}

  GET /health: public     # needs no key
  GET /v1/usage: usage    # Allot answers with the caller's usage
  GET /v1/items/:id:
    charge: {credits: 0.5}
  POST /v1/batch:
    require:              # else 400 with this code, and no charge
      batch_too_large: size(body.items) <= 100
    charge:
      credits: size(body.items)

# What callers see. These are the defaults.
responses:
  headers: ietf-draft-10  # or x-ratelimit, x-ratelimit-named, x-ratelimit-list, none
  retry_after: seconds    # or date, off

# While the control plane is out of reach: allow known callers, or deny.
on_outage: allow

# To try a policy on live traffic, count what it would refuse and refuse nothing.
shadow: false
