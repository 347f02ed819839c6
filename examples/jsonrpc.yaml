# A JSON-RPC API, such as a blockchain node's. Each method has a price in compute
# units, and a batch costs what its calls would cost one by one.
version: 1

limits:
  units:      {quota: month, from: anchor, charge_on: success, label: compute units}
  per_second: {bucket: 1s, label: compute units per second}

plans:
  free: {units: 1_000_000, per_second: {max: 500, burst: 10_000}}
  pro:
    units: {max: 100_000_000, cap: soft, overage: {price: 0.45, per: 1_000_000, currency: USD}}
    per_second: {max: 10_000, burst: 50_000}

dashboard: {plans: [free, pro]}

tables:
  price:
    eth_call: 26
    eth_estimateGas: 20
    eth_getLogs: 75
    eth_sendRawTransaction: 40
    debug_*: 300
    trace_*: 300
    default: 1
  pro_only: [debug_*, trace_*]

variables:
  # `sum` takes a body that is not a list as a list of one, so this prices single calls too.
  compute_units: max(1, sum(body, call, price[call.method]))

routes:
  POST /:
    require:
      batch_too_large:
        condition: sum(body, call, 1) <= 100
        message: A batch can have 100 calls at most.
      method_not_in_plan:
        condition: 'caller.plan == "pro" || sum(body, call, call.method in pro_only ? 1 : 0) == 0'
        status: 403
        message: The debug and trace methods need the pro plan.
    dimensions: {method: 'has(body[0]) ? "batch" : body.method'}
    charge: {units: compute_units, per_second: compute_units}
  GET /usage: usage
  default: denied

responses:
  headers:
    - limits: [units]
      fields: {X-Compute-Units: "{charged}", X-Compute-Units-Remaining: "{remaining|floor}"}
  error:
    body: {jsonrpc: "2.0", id: null, error: {code: -32600, message: "{message}", data: "{code}"}}
    exceeded:
      body: {jsonrpc: "2.0", id: null, error: {code: -32005, message: "{message}", data: "{code}"}}
