-- The values of limits that count by value. Their quotas, and those of the whole API, have rows
-- in `counters` and `leases` with the kind 100, which nothing bills.

CREATE TABLE limit_values (
    account  TEXT NOT NULL,
    limit_id BIGINT NOT NULL,
    start_us BIGINT NOT NULL, -- of a quota's period, or 0
    id       BIGINT NOT NULL, -- the key_id of its counter and leases
    value    TEXT NOT NULL,
    due_us   BIGINT NOT NULL, -- when to see whether it can be forgotten
    PRIMARY KEY (account, limit_id, start_us, id)
) WITHOUT ROWID;
CREATE INDEX limit_values_by_due ON limit_values (due_us);

-- How many rows of limit_values there are, so that a new one costs no count.
CREATE TABLE value_counts (
    account  TEXT NOT NULL,
    limit_id BIGINT NOT NULL,
    start_us BIGINT NOT NULL,
    total    BIGINT NOT NULL,
    PRIMARY KEY (account, limit_id, start_us)
) WITHOUT ROWID;
