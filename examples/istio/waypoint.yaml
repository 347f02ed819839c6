# The filter, on an ambient waypoint, for the Service "api" in the namespace "api".
# It waits for the Secret "allot-edge": see docs/kubernetes.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: waypoint
  namespace: api
data:
  # Istio merges this into the Deployment that it makes for the waypoint.
  deployment: |
    spec:
      template:
        spec:
          containers:
            - name: istio-proxy
              env:
                - name: ALLOT_EDGE_TOKEN
                  valueFrom:
                    secretKeyRef: {name: allot-edge, key: ALLOT_EDGE_TOKEN}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: waypoint
  namespace: api
  labels:
    istio.io/waypoint-for: service
spec:
  gatewayClassName: istio-waypoint
  infrastructure:
    parametersRef: {group: "", kind: ConfigMap, name: waypoint}
  listeners:
    - {name: mesh, port: 15008, protocol: HBONE}
---
# A waypoint has clusters only for the services that it serves or routes to.
# This patches nothing: its annotation adds the control plane's cluster.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: allot
  namespace: api
  annotations:
    envoyfilter.istio.io/referenced-services: allot/allot.allot.svc.cluster.local
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: waypoint}
---
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: allot
  namespace: api
spec:
  # Not a selector, which a waypoint ignores: every request would pass unmetered.
  targetRefs:
    - {group: "", kind: Service, name: api}
  url: oci://registry.example.com/allot-filter:1.0.0
  # The rest is as for a gateway, and wasmplugin.yaml gives the reasons.
  phase: STATS
  failStrategy: FAIL_RELOAD
  pluginConfig:
    version: 1
    cluster: outbound|7700||allot.allot.svc.cluster.local
    authority: allot.allot.svc.cluster.local
    hold_headers: false
    access_log: true
  vmConfig:
    env:
      - name: ALLOT_EDGE_TOKEN
        valueFrom: HOST
