-- What it takes to price each unit on the terms under which it was used. No row is rewritten, and
-- every new column has a default, so a replica of the previous release can finish a rolling update.

-- Usage is dated by the versions of the account and the policy that admitted it. An account's own
-- counter has the latest versions that its period has seen, and usage_by_version has what came under
-- earlier ones. So a period in which nothing changes has no rows there. Versions of zero mark usage
-- from before this migration.
ALTER TABLE counters ADD COLUMN account_version BIGINT NOT NULL DEFAULT 0;
ALTER TABLE counters ADD COLUMN policy_version BIGINT NOT NULL DEFAULT 0;

CREATE TABLE usage_by_version (
    account         TEXT NOT NULL,
    limit_id        BIGINT NOT NULL,
    start_us        BIGINT NOT NULL,
    account_version BIGINT NOT NULL,
    policy_version  BIGINT NOT NULL,
    key_id          BIGINT NOT NULL,
    used            BIGINT NOT NULL, -- these four are as in counters
    internal        BIGINT NOT NULL,
    corrected       BIGINT NOT NULL,
    granted         BIGINT NOT NULL,
    PRIMARY KEY (account, limit_id, start_us, account_version, policy_version, key_id)
) WITHOUT ROWID;

-- Usage with versions of zero is valued on the legacy rows alone, so no later change reprices it.
ALTER TABLE past_terms ADD COLUMN legacy BOOLEAN NOT NULL DEFAULT TRUE;
ALTER TABLE policies ADD COLUMN legacy BOOLEAN NOT NULL DEFAULT TRUE;

-- If not zero, this version of the account repriced its open periods, under that version of the policy.
ALTER TABLE past_terms ADD COLUMN repriced_under BIGINT NOT NULL DEFAULT 0;

-- JSON: the anchors that an account has had, and the cycles that quotas have had. Empty if they never changed.
ALTER TABLE accounts ADD COLUMN anchors TEXT NOT NULL DEFAULT '';
ALTER TABLE policies ADD COLUMN cycles TEXT NOT NULL DEFAULT '';

-- A lease has the start by which its proxy names the period. Its counter starts this much later.
ALTER TABLE leases ADD COLUMN shift_us BIGINT NOT NULL DEFAULT 0;

-- The table now also has the idempotency keys of renewals.
ALTER TABLE adjustments ADD COLUMN account_version BIGINT NOT NULL DEFAULT 0;
ALTER TABLE adjustments ADD COLUMN policy_version BIGINT NOT NULL DEFAULT 0;
ALTER TABLE adjustments ADD COLUMN revoked_us BIGINT NOT NULL DEFAULT 0;

-- Updates of accounts that wait for their time, or that failed when it came.
CREATE TABLE scheduled_changes (
    account   TEXT NOT NULL,
    id        BIGINT NOT NULL, -- that of the audit event that scheduled it
    at_us     BIGINT NOT NULL,
    limit_id  BIGINT NOT NULL, -- if not zero, at_us follows the end of this quota's period from start_us
    start_us  BIGINT NOT NULL,
    plan      TEXT NOT NULL,
    edit      TEXT NOT NULL, -- JSON
    actor     TEXT NOT NULL,
    failure   TEXT NOT NULL DEFAULT '',
    announced BOOLEAN NOT NULL DEFAULT FALSE, -- the failure has been handed to the webhooks
    PRIMARY KEY (account, id)
) WITHOUT ROWID;
CREATE INDEX scheduled_changes_due ON scheduled_changes (at_us) WHERE failure = '';
CREATE INDEX scheduled_changes_failed ON scheduled_changes (at_us) WHERE failure <> '' AND NOT announced;
