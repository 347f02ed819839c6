-- Rotation, prefixes and last use of keys, and what each proxy can run. No row is rewritten, and
-- every new column has a default, so a replica of the previous release can finish a rolling update.

ALTER TABLE keys ADD COLUMN prefix TEXT NOT NULL DEFAULT ''; -- of the current secret

-- The secrets of keys that have been rotated, the current one included. keys.hash is the current
-- one's, and keys.id stays the first one's id. No id here is another key's.
CREATE TABLE secrets (
    id      BIGINT NOT NULL PRIMARY KEY, -- the first eight bytes of the hash
    hash    BLOB NOT NULL,
    key_id  BIGINT NOT NULL,
    ends_us BIGINT NOT NULL -- 0 for the current one
) WITHOUT ROWID;
CREATE INDEX secrets_by_key ON secrets (key_id);

-- Apart from `keys`, so that it is written without the account's lock.
CREATE TABLE key_uses (
    key_id  BIGINT NOT NULL PRIMARY KEY,
    used_us BIGINT NOT NULL
) WITHOUT ROWID;

ALTER TABLE proxies ADD COLUMN newest_format BIGINT NOT NULL DEFAULT 1;
