# A gRPC service, which browsers reach through gRPC-Web. A call is charged only if
# its grpc-status is OK. Envoy's cluster for the upstream has to speak HTTP/2.
version: 1

limits:
  units:      {quota: month, from: anchor, charge_on: success}
  exports:    {quota: month, from: anchor, charge_on: success, label: exports}
  per_second: {bucket: 1s}
  indexes:    {gauge: true}

plans:
  free: {units: 10_000, exports: 0, per_second: 20, indexes: 2}
  pro:
    units: {max: 1_000_000, cap: soft, overage: {price: 0.40, per: 1_000, currency: USD}}
    exports: 500
    per_second: 500
    indexes: 50

dashboard: {plans: [free, pro]}

routes:
  all: {charge: {per_second: 1}}
  POST /search.v1.Search/Get: {charge: {units: 1}}
  # The service knows the cost only at the end, and sends it in the trailer x-cost.
  POST /search.v1.Search/Query:
    charge:
      units:
        cost: response.headers["x-cost"]
        reserve: 10
        # A client that cancels, or lets its deadline pass, pays for what was streamed to it.
        fallback: ceil(response.bytes / 1000)
        client_left: cost
  POST /search.v1.Search/Export: {charge: {exports: 1}}
  # Allot does not read protobuf, so the service names each index in its metadata.
  POST /search.v1.Search/CreateIndex:
    charge: {indexes: {hold: 'response.headers["index-id"]'}}
  POST /search.v1.Search/DeleteIndex:
    release: {indexes: 'response.headers["index-id"]'}
  POST /grpc.health.v1.Health/*: public
  default: denied
