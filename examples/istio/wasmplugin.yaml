# The filter, on Istio's ingress gateway. Give the gateway its token first: see docs/kubernetes.md.
# A waypoint ignores a selector, and so this file. It needs waypoint.yaml.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: allot
  # The gateway's own namespace. In Istio's root namespace the selector would apply to the whole mesh.
  namespace: istio-ingress
spec:
  # Never let this match the control plane: its proxy would ask it for leave to call it.
  selector:
    matchLabels:
      istio: ingressgateway
  url: oci://registry.example.com/allot-filter:1.0.0
  # After Istio's authentication and authorization, so that claims are verified
  # and a request that the mesh denies costs nothing.
  phase: STATS
  # Before Istio 1.27, remove this: a worker whose VM fails then answers 503 until a restart.
  failStrategy: FAIL_RELOAD
  pluginConfig:
    version: 1
    cluster: outbound|7700||allot.allot.svc.cluster.local
    authority: allot.allot.svc.cluster.local
    # A WasmPlugin cannot set allow_on_headers_stop_iteration.
    hold_headers: false
    access_log: true
  vmConfig:
    env:
      # From the environment of the gateway's container, so that the token is in no resource but its Secret.
      - name: ALLOT_EDGE_TOKEN
        valueFrom: HOST
---
# A DestinationRule has no active health checks. With these, a sick replica is out within a second.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: allot
  namespace: istio-ingress
  annotations:
    # Keeps the cluster under PILOT_FILTER_GATEWAY_CLUSTER_CONFIG, though no route leads to it.
    envoyfilter.istio.io/referenced-services: allot/allot.allot.svc.cluster.local
spec:
  workloadSelector:
    labels:
      istio: ingressgateway
  configPatches:
    - applyTo: CLUSTER
      match:
        context: GATEWAY
        cluster: {service: allot.allot.svc.cluster.local, portNumber: 7700}
      patch:
        operation: MERGE
        value:
          # Otherwise a replica that Kubernetes has removed is called until it fails a check.
          ignore_health_on_host_removal: true
          health_checks:
            - http_health_check: {path: /healthz, host: allot.allot.svc.cluster.local, codec_client_type: HTTP2}
              interval: 0.25s
              no_traffic_interval: 0.25s
              timeout: 0.75s
              unhealthy_threshold: 1
              healthy_threshold: 3
