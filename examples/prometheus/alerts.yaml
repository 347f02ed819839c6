# Alert rules for Prometheus. They expect a job named "allot" that scrapes /metrics on
# each replica of the control plane, and any job that scrapes each Envoy's /stats/prometheus.
groups:
  - name: allot-control-plane
    rules:
      - alert: AllotReplicaDown
        expr: up{job="allot"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Replica {{ $labels.instance }} does not answer."

      # Service discovery drops a replica that is gone, and its `up` with it.
      - alert: AllotNoReplica
        expr: absent(up{job="allot"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No replica answers, so the outage rule applies."

      - alert: AllotReplicaUnhealthy
        expr: allot_healthy == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Replica {{ $labels.instance }} fails /healthz, whose answer says why."

      - alert: AllotDatabaseUnreadable
        expr: allot_policy_version == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Replica {{ $labels.instance }} cannot read the database."

      # A full disk fails writes alone. The wait is longer than the range, so one failure is not enough.
      - alert: AllotDatabaseFailing
        expr: sum without (procedure) (rate(allot_edge_calls_total{code="unavailable"}[3m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Replica {{ $labels.instance }} keeps failing proxies' calls for want of its storage."

      - alert: AllotRedisDown
        expr: allot_redis_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Replica {{ $labels.instance }} cannot use Redis, so the outage rule applies to rate limits."

      - alert: AllotWrongEdgeToken
        expr: rate(allot_unauthenticated_calls_total{service="edge"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A proxy keeps calling replica {{ $labels.instance }} with the wrong token, and so answers 503."

      - alert: AllotBatchesRefused
        expr: increase(allot_edge_refusals_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Replica {{ $labels.instance }} refused a usage report. Its log names the account."

      - alert: AllotPolicyFaults
        expr: allot_policy_faults > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The policy file of replica {{ $labels.instance }} has faults, and is not in force."

      # They differ for a while during a rolling update.
      - alert: AllotReplicasDisagree
        expr: max by (job) (allot_replicas_disagree) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A replica's policy file is not the policy in force, or the replicas have different Redis servers."

      - alert: AllotClockSkew
        expr: abs(allot_clock_skew_seconds) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of replica {{ $labels.instance }} is more than a second from the database's."

      # Prometheus renames this metric's own `job` label, unless honor_labels is set.
      - alert: AllotJobFailing
        expr: rate(allot_job_failures_total[3m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The background job {{ or $labels.exported_job $labels.job }} keeps failing on replica {{ $labels.instance }}."

      - alert: AllotWebhooksFailing
        expr: max by (job) (allot_webhooks_failing) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Webhooks are not being delivered."

      - alert: AllotStripeBatchesFailed
        expr: max by (job) (allot_stripe_failed_batches) > 0
        labels: {severity: warning}
        annotations:
          summary: "Invoice items were not sent to Stripe, and wait for you to retry them."

      - alert: AllotProxiesTroubled
        expr: max by (job, state) (allot_proxies_troubled) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some proxies are {{ $labels.state }}. `allot proxy list` names them."

  # Envoy shows one of the filter's counters only once it has counted, so increase() misses
  # its first step. The second half of each rule finds a counter that has just appeared.
  - name: allot-filter
    rules:
      - alert: AllotRequestsUndecided
        expr: increase(allot_unavailable[10m]) > 0 or (allot_unavailable unless allot_unavailable offset 10m)
        labels: {severity: critical}
        annotations:
          summary: "Proxy {{ $labels.instance }} refused requests because it could not reach a decision."

      - alert: AllotAdmittedInOutage
        expr: increase(allot_admitted_in_outage[10m]) > 0 or (allot_admitted_in_outage unless allot_admitted_in_outage offset 10m)
        labels: {severity: warning}
        annotations:
          summary: "Proxy {{ $labels.instance }} admitted requests under the outage rule."

      - alert: AllotTableFull
        expr: increase(allot_table_full[10m]) > 0 or (allot_table_full unless allot_table_full offset 10m)
        labels: {severity: warning}
        annotations:
          summary: "A table of proxy {{ $labels.instance }} had no room for a caller."

      - alert: AllotProxyBatchesRefused
        expr: increase(allot_refused_batches[10m]) > 0 or (allot_refused_batches unless allot_refused_batches offset 10m)
        labels: {severity: warning}
        annotations:
          summary: "A usage report of proxy {{ $labels.instance }} was refused. Its log names the account."
