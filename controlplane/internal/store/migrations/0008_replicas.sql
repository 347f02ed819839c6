-- What each running replica of the control plane says of itself.
CREATE TABLE replicas (
    id      TEXT NOT NULL PRIMARY KEY,
    -- By the database's clock, since a replica's own may be wrong.
    seen_us BIGINT NOT NULL,
    -- JSON.
    status  TEXT NOT NULL
) WITHOUT ROWID;

-- Proxies that are alive, or that have not been released since they fell silent.
CREATE INDEX unreleased_proxies ON proxies (seen_us) WHERE released_us < seen_us + 30000000;
