-- Usage by dimension. No existing row or key changes.

-- The combinations of a route and its dimensions' values that an account used on a day. A row of
-- history that has dimensions has the combination's id in route_id, in place of the route's.
CREATE TABLE combinations (
    account    TEXT NOT NULL,
    day        BIGINT NOT NULL, -- since the Unix epoch
    id         BIGINT NOT NULL,
    route      BIGINT NOT NULL,
    dimensions TEXT NOT NULL, -- a line of name=value for each, in order of name
    PRIMARY KEY (account, day, id)
) WITHOUT ROWID;

-- Every name that a combination has had, so that an export can list its columns without a scan.
CREATE TABLE dimension_names (
    name TEXT NOT NULL PRIMARY KEY
) WITHOUT ROWID;
