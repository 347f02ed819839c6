# A name for the address of each replica in ../istio/control-plane.yaml. Behind one
# cluster IP, Envoy could neither tell the replicas apart nor leave a sick one out.
apiVersion: v1
kind: Service
metadata:
  name: allot-replicas
  namespace: allot
spec:
  clusterIP: None
  # Envoy's own checks are quicker than the readiness probe, and never take the last replica away.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: allot
  ports:
    - name: http2
      port: 7700
      targetPort: http
