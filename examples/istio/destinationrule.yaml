# How gateways and waypoints choose among the control plane's replicas.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: allot
  namespace: allot
spec:
  host: allot.allot.svc.cluster.local
  trafficPolicy:
    # The filter repeats a slow call, and counts on it reaching the next replica, in any zone.
    loadBalancer:
      simple: ROUND_ROBIN
      localityLbSetting: {enabled: false}
    connectionPool:
      tcp: {connectTimeout: 1s}
      http:
        # Pings end the long poll that is open to a frozen replica. Its own sidecar
        # sends them too. Before Istio 1.31, remove this.
        http2KeepAlive: {interval: 0.25s, timeout: 1s}
    outlierDetection:
      consecutive5xxErrors: 3
      interval: 1s
      baseEjectionTime: 5s
      maxEjectionPercent: 50
      # When no replica is healthy, all are tried. Istio's default is to try none.
      minHealthPercent: 1
