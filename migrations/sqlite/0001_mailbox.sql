-- Times are Unix milliseconds. docs/architecture.md explains the columns.

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE devices (
    id            BLOB PRIMARY KEY,
    dialect       TEXT NOT NULL,
    position      INTEGER NOT NULL,
    channels      INTEGER NOT NULL,
    waiting_bytes INTEGER NOT NULL,
    seen_at       INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE channels (
    device        BLOB NOT NULL,
    id            TEXT NOT NULL,
    generation    INTEGER NOT NULL,
    key_hash      BLOB,
    waiting       INTEGER NOT NULL,
    highest_given INTEGER,
    last_told     INTEGER,
    PRIMARY KEY (device, id)
) STRICT, WITHOUT ROWID;

CREATE INDEX channels_by_id ON channels (id);

-- With a rowid, so that bodies are appended and only the small index entries scatter.
CREATE TABLE messages (
    device     BLOB NOT NULL,
    position   INTEGER NOT NULL,
    channel    TEXT NOT NULL,
    slot       TEXT,
    version    INTEGER,
    urgency    INTEGER NOT NULL,
    transient  INTEGER NOT NULL,
    expires_at INTEGER,
    size       INTEGER NOT NULL,
    encoding   TEXT,
    encryption TEXT,
    crypto_key TEXT,
    data       BLOB,
    PRIMARY KEY (device, position)
) STRICT;

CREATE UNIQUE INDEX messages_by_slot ON messages (device, channel, slot) WHERE slot IS NOT NULL;
CREATE INDEX messages_by_expiry ON messages (expires_at) WHERE expires_at IS NOT NULL;
