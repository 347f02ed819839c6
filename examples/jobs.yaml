# A job-running API: a budget for each route, monthly credits, and job slots.
version: 1

limits:
  per_minute:      {bucket: 1m, label: plan}
  concurrent_jobs: {gauge: true, hold_timeout: 1h, retry_hint: 2s}
  credits:         {quota: month, per: key}

  # Route budgets have their own max, so they hold on every plan.
  submit_job:     {bucket: 1s, max: 1, label: POST /v1/client/jobs}
  upload_dataset: {bucket: 1m, max: 10, label: POST /v1/client/datasets/upload}
  create_seal:    {bucket: 1m, max: 60, label: POST /v1/client/seals}
  read_job:       {bucket: 1m, max: 60, per: key, label: "GET /v1/client/jobs/:id"}
  agent_projects: {bucket: 1m, max: 10, label: POST /v1/client/agent/projects}
  read_evidence:  {bucket: 1m, max: 30, per: key, label: "GET /v1/client/evidence/:id"}
  create_webhook: {bucket: 1m, max: 10, label: POST /v1/client/webhooks}

plans:
  free:       {per_minute: 60, concurrent_jobs: 1, credits: 200}
  developer:  {per_minute: 600, concurrent_jobs: 4, credits: 5_000}
  growth:     {per_minute: 1_800, concurrent_jobs: 16, credits: 50_000}
  # Each contract's figures are overrides on its account.
  enterprise: {extends: growth, credits: {per: account}}

dashboard: {plans: [free, developer, growth]}

routes:
  all: {charge: {per_minute: 1}}
  POST /v1/client/jobs:
    charge: {submit_job: 1, credits: 10, concurrent_jobs: {hold: response.body.id}}
  POST /v1/client/jobs/batch:
    charge:
      credits: 10 * size(body.jobs)
      concurrent_jobs: {cost: size(body.jobs), hold: response.body.ids}
  POST /v1/client/datasets/upload:
    charge: {upload_dataset: 1, credits: ceil(request.bytes / 1000000)}
  POST /v1/client/seals:                    {charge: {create_seal: 1}}
  GET /v1/client/jobs/:id:                  {charge: {read_job: 1}}
  POST /v1/client/agent/projects/**:        {charge: {agent_projects: 1}}
  GET /v1/client/agent/projects/:id/stream: {charge: {agent_projects: 1}}
  GET /v1/client/evidence/:id:              {charge: {read_evidence: 1}}
  POST /v1/client/webhooks:                 {charge: {create_webhook: 1}}
  default: {}

responses:
  headers:
    preset: x-ratelimit
    show: first
    limits: [submit_job, upload_dataset, create_seal, read_job, agent_projects, read_evidence, create_webhook, per_minute]
    fields: {X-RateLimit-Route: "{label}"}
  retry_after: seconds
  error:
    exceeded: RATE_LIMITED
    body: {error_code: "{code}", message: "{message}"}
