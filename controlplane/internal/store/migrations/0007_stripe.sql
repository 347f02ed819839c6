-- These are no part of an account's terms, so proxies never see them.
ALTER TABLE accounts ADD COLUMN metadata TEXT NOT NULL DEFAULT ''; -- a JSON object, or empty
ALTER TABLE accounts ADD COLUMN stripe_customer TEXT NOT NULL DEFAULT '';

-- What goes to Stripe: up to 250 lines of one statement in one currency. Rows are
-- kept for ever, since they say which statements have been queued.
CREATE TABLE stripe_batches (
    account   TEXT NOT NULL,
    statement BIGINT NOT NULL,
    part      BIGINT NOT NULL,
    queued_us BIGINT NOT NULL,
    state     TEXT NOT NULL,
    revision  BIGINT NOT NULL, -- raised by every write, so that only one replica's can follow a read
    next_us   BIGINT NOT NULL, -- 0 unless it is pending
    content   TEXT NOT NULL,   -- JSON: the items, and how far they have got
    PRIMARY KEY (account, statement, part)
);
CREATE INDEX stripe_batches_due ON stripe_batches (next_us, account, statement, part) WHERE next_us > 0;
CREATE INDEX stripe_batches_by_time ON stripe_batches (queued_us, account, statement, part);
CREATE INDEX stripe_batches_by_state ON stripe_batches (state, queued_us, account, statement, part);
