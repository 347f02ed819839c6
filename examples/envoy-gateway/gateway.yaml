# A Gateway whose proxies can reach the control plane, in front of the Service "api".
# They wait for the Secret "allot-edge": see docs/kubernetes.md.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: api
  namespace: api
spec:
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        container:
          env:
            # The Secret is in the proxies' namespace, which is Envoy Gateway's own by default.
            - name: ALLOT_EDGE_TOKEN
              valueFrom:
                secretKeyRef: {name: allot-edge, key: ALLOT_EDGE_TOKEN}
  # After authorization, so that a request that it denies costs nothing.
  filterOrder:
    - {name: envoy.filters.http.wasm, after: envoy.filters.http.rbac}
  # Envoy Gateway makes no cluster for a Wasm extension to call. The file that
  # `allot envoy` writes gives the reasons for this one's settings.
  bootstrap:
    type: Merge
    value: |
      static_resources:
        clusters:
          - name: allot
            connect_timeout: 1s
            type: STRICT_DNS
            dns_lookup_family: V4_PREFERRED
            ignore_health_on_host_removal: true
            load_assignment:
              cluster_name: allot
              endpoints:
                - lb_endpoints:
                    - endpoint:
                        address:
                          socket_address: {address: allot-replicas.allot.svc.cluster.local, port_value: 7700}
            lb_policy: ROUND_ROBIN
            health_checks:
              - http_health_check: {path: /healthz}
                interval: 0.25s
                no_traffic_interval: 0.25s
                timeout: 0.75s
                unhealthy_threshold: 1
                healthy_threshold: 3
            common_lb_config:
              healthy_panic_threshold: {value: 1}
            outlier_detection:
              consecutive_5xx: 3
              interval: 1s
              base_ejection_time: 5s
              max_ejection_time: 15s
              max_ejection_percent: 50
              enforcing_success_rate: 0
              successful_active_health_check_uneject_host: false
            typed_extension_protocol_options:
              envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
                "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
                explicit_http_config:
                  http2_protocol_options:
                    connection_keepalive: {interval: 0.25s, timeout: 1s}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: api
  namespace: api
spec:
  gatewayClassName: eg
  infrastructure:
    parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: api}
  listeners:
    - {name: http, protocol: HTTP, port: 80}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: api
  namespace: api
spec:
  parentRefs:
    - name: api
  rules:
    - backendRefs:
        - {name: api, port: 8080}
      # The default of 15 s would cut event streams and long downloads.
      timeouts: {request: 0s}
