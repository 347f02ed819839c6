-- Lots of credits, usage that backends record, and the webhooks about credits and money.

-- A lot is also a row of `adjustments`, under the same idempotency key. One that is revoked has no amount.
CREATE TABLE lots (
    account       TEXT NOT NULL,
    limit_id      BIGINT NOT NULL,
    id            TEXT NOT NULL, -- its idempotency key
    amount        BIGINT NOT NULL,
    drawn         BIGINT NOT NULL, -- the sum of its rows in `draws`
    topped_up_to  BIGINT NOT NULL, -- the balance just after it was bought
    bought_us     BIGINT NOT NULL,
    expires_us    BIGINT NOT NULL,
    from_version  BIGINT NOT NULL, -- the account's first version that has it
    until_version BIGINT NOT NULL, -- the first that lacks it, or 0
    warned        BOOLEAN NOT NULL DEFAULT FALSE,
    PRIMARY KEY (account, limit_id, id)
) WITHOUT ROWID;
CREATE INDEX lots_by_expiry ON lots (expires_us) WHERE until_version = 0;
CREATE INDEX lots_to_warn_of ON lots (expires_us) WHERE until_version = 0 AND NOT warned;

-- What each period has used of each lot.
CREATE TABLE draws (
    account  TEXT NOT NULL,
    limit_id BIGINT NOT NULL,
    start_us BIGINT NOT NULL,
    lot      TEXT NOT NULL,
    amount   BIGINT NOT NULL,
    PRIMARY KEY (account, limit_id, start_us, lot)
) WITHOUT ROWID;

-- What a period has used under a prepaid cap that no lot has paid for yet.
CREATE TABLE debts (
    account  TEXT NOT NULL,
    limit_id BIGINT NOT NULL,
    start_us BIGINT NOT NULL,
    amount   BIGINT NOT NULL,
    PRIMARY KEY (account, limit_id, start_us)
) WITHOUT ROWID;

-- The idempotency keys of recorded usage, and enough to tell a repeat from a reuse.
CREATE TABLE recorded (
    account         TEXT NOT NULL,
    idempotency_key TEXT NOT NULL,
    limit_id        BIGINT NOT NULL,
    key_id          BIGINT NOT NULL,
    amount          BIGINT NOT NULL,
    at_us           BIGINT NOT NULL, -- 0 if no time was given
    dimensions      BIGINT NOT NULL, -- a digest
    recorded_us     BIGINT NOT NULL,
    PRIMARY KEY (account, idempotency_key)
) WITHOUT ROWID;

-- An outbox like `alerts`. A row that has been taken stays, so that its event is not raised again.
CREATE TABLE events (
    account   TEXT NOT NULL,
    type      TEXT NOT NULL,
    subject   TEXT NOT NULL,
    data      BLOB NOT NULL, -- JSON
    raised_us BIGINT NOT NULL,
    taken     BOOLEAN NOT NULL DEFAULT FALSE,
    PRIMARY KEY (account, type, subject)
) WITHOUT ROWID;
CREATE INDEX events_waiting ON events (raised_us) WHERE NOT taken;

-- What a period's history adds to a counter under a ceiling or with credits, and the versions for which that was worked out.
ALTER TABLE counters ADD COLUMN carry_absorbed BIGINT NOT NULL DEFAULT 0;
ALTER TABLE counters ADD COLUMN carry_overage BIGINT NOT NULL DEFAULT 0;
ALTER TABLE counters ADD COLUMN carry_reach BIGINT NOT NULL DEFAULT 0;
ALTER TABLE counters ADD COLUMN carry_account_version BIGINT NOT NULL DEFAULT 0;
ALTER TABLE counters ADD COLUMN carry_policy_version BIGINT NOT NULL DEFAULT 0;

-- Rows of `alerts` that a larger allowance replaced before delivery had taken them.
CREATE TABLE replaced_alerts (
    account   TEXT NOT NULL,
    limit_id  BIGINT NOT NULL,
    start_us  BIGINT NOT NULL,
    key_id    BIGINT NOT NULL,
    percent   BIGINT NOT NULL,
    end_us    BIGINT NOT NULL,
    used      BIGINT NOT NULL,
    allowance BIGINT NOT NULL,
    raised_us BIGINT NOT NULL,
    PRIMARY KEY (account, limit_id, start_us, key_id, percent, allowance)
) WITHOUT ROWID;

-- The credits left on the last final statement that showed them, at which the next one opens.
CREATE TABLE closing_credits (
    account  TEXT NOT NULL,
    limit_id BIGINT NOT NULL,
    amount   BIGINT NOT NULL,
    PRIMARY KEY (account, limit_id)
) WITHOUT ROWID;
