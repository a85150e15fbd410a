-- The columns named …_key hold digests, except token_key, which is public.
CREATE TABLE apps (
    serial         INTEGER PRIMARY KEY,
    id             TEXT NOT NULL UNIQUE,
    name           TEXT NOT NULL UNIQUE,
    secret         TEXT NOT NULL,
    created_at     INTEGER NOT NULL,
    client_key     BLOB,
    javascript_key BLOB,
    rest_key       BLOB,
    master_key     BLOB,
    certificate    BLOB UNIQUE,
    team_id        TEXT,
    key_id         TEXT,
    token_key      BLOB
) STRICT;

ALTER TABLE channels ADD COLUMN app INTEGER;
CREATE INDEX channels_by_generation ON channels (device, generation) WHERE app IS NOT NULL;

ALTER TABLE messages ADD COLUMN push_id TEXT;
ALTER TABLE messages ADD COLUMN logged INTEGER NOT NULL DEFAULT 0;

CREATE TABLE installations (
    device     BLOB PRIMARY KEY,
    app        INTEGER NOT NULL,
    id         TEXT NOT NULL,
    generation INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    fields     TEXT NOT NULL
) STRICT;

CREATE INDEX installations_by_app ON installations (app, device);

CREATE TABLE subscribers (
    device  BLOB NOT NULL,
    channel TEXT NOT NULL,
    app     INTEGER NOT NULL,
    PRIMARY KEY (device, channel)
) STRICT, WITHOUT ROWID;

CREATE INDEX subscribers_by_channel ON subscribers (app, channel, device);

CREATE TABLE scheduled_pushes (
    id       TEXT PRIMARY KEY,
    app      INTEGER NOT NULL,
    due_at   INTEGER NOT NULL,
    reached  BLOB NOT NULL,
    max_ttl  INTEGER NOT NULL,
    request  TEXT NOT NULL
) STRICT;

CREATE INDEX scheduled_pushes_by_app ON scheduled_pushes (app);
CREATE INDEX scheduled_pushes_by_due_time ON scheduled_pushes (due_at, id);

CREATE TABLE feedback (
    app        INTEGER NOT NULL,
    device     BLOB NOT NULL,
    generation INTEGER NOT NULL,
    failed_at  INTEGER NOT NULL,
    PRIMARY KEY (app, device, generation)
) STRICT, WITHOUT ROWID;

CREATE INDEX feedback_by_age ON feedback (failed_at);
