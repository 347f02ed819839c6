# Two replicas of the control plane, on a PostgreSQL and a Redis that you provide.
# They wait for the Secret "allot": see docs/kubernetes.md. Nothing here needs Istio.
apiVersion: v1
kind: Namespace
metadata:
  name: allot
  labels:
    # The sidecar gives the gateway's calls mutual TLS. No WasmPlugin applies to it.
    istio-injection: enabled
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: allot-policy
  namespace: allot
data:
  policy.yaml: |
    version: 1
    # Below the 1 MiB that Istio lets Envoy buffer.
    max_body: 512 KiB
    identity:
      api_key: {bearer: true}
    limits:
      credits: {quota: month}
      per_minute: {bucket: 1 minute}
    plans:
      free: {credits: 1_000, per_minute: 60}
      pro: {credits: 100_000, per_minute: 600}
    routes:
      all:
        charge: {per_minute: 1}
      default:
        charge: {credits: 1}
      GET /health: public
      GET /v1/items/:id:
        charge: {credits: 0.5}
      POST /v1/batch:
        charge: {credits: size(body.items)}
---
apiVersion: v1
kind: Service
metadata:
  name: allot
  namespace: allot
spec:
  selector:
    app.kubernetes.io/name: allot
  ports:
    # The name tells Istio to balance calls and not connections, and to speak HTTP/2.
    - name: http2
      port: 7700
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: allot
  namespace: allot
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: allot
  template:
    metadata:
      labels:
        app.kubernetes.io/name: allot
      annotations:
        # The first thing that allot does is to call its database, through the sidecar.
        proxy.istio.io/config: '{"holdApplicationUntilProxyStarts": true}'
    spec:
      automountServiceAccountToken: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: allot
      containers:
        - name: allot
          image: registry.example.com/allot:1.0.0
          args:
            - serve
            - --policy=/etc/allot/policy.yaml
            - --db=$(DATABASE_URL)
            - --redis=$(REDIS_URL)
            - --listen=0.0.0.0:7700
            - --log-format=json
          env:
            - name: ALLOT_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: allot, key: ALLOT_ADMIN_TOKEN}
            - name: ALLOT_EDGE_TOKEN
              valueFrom:
                secretKeyRef: {name: allot, key: ALLOT_EDGE_TOKEN}
            - name: DATABASE_URL
              valueFrom:
                secretKeyRef: {name: allot, key: DATABASE_URL}
            - name: REDIS_URL
              valueFrom:
                secretKeyRef: {name: allot, key: REDIS_URL}
          ports:
            - name: http
              containerPort: 7700
          # Migrations run before the first answer.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          # Patient, since it can take the last replica away. The proxies' own checks are quick.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 3
          # Not /healthz, which fails with the database: a restart would not mend that.
          # Not the port alone either, since a frozen process still accepts connections.
          livenessProbe:
            httpGet: {path: /static/icon.svg, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            # A whole folder: Kubernetes does not update a file that is mounted by subPath.
            - {name: policy, mountPath: /etc/allot, readOnly: true}
      volumes:
        - name: policy
          configMap: {name: allot-policy}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: allot
  namespace: allot
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: allot
