# The filter, on every route of the Gateway in gateway.yaml.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: allot
  namespace: api
spec:
  # An EnvoyExtensionPolicy on a route or a listener replaces this one there, and so turns metering off.
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: api}
  wasm:
    - name: allot
      code:
        type: Image
        image: {url: "registry.example.com/allot-filter:1.0.0"}
      config:
        version: 1
        cluster: allot
        # This policy cannot set allow_on_headers_stop_iteration.
        hold_headers: false
        access_log: true
      env:
        hostKeys: [ALLOT_EDGE_TOKEN]
---
# A body that sets a price is buffered. With the defaults, Envoy would answer 413 at 32 KiB
# over HTTP/1.1 and at 64 KiB over HTTP/2. Keep both limits 1 MiB above the policy's max_body.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: allot
  namespace: api
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: api}
  connection:
    bufferLimit: 2Mi
  http2:
    initialStreamWindowSize: 2Mi
    initialConnectionWindowSize: 10Mi
