ALTER TABLE devices ADD COLUMN asleep INTEGER NOT NULL DEFAULT 0;
ALTER TABLE devices ADD COLUMN created_at INTEGER NOT NULL DEFAULT 0;

ALTER TABLE channels ADD COLUMN sealed_with INTEGER;
ALTER TABLE channels ADD COLUMN ended TEXT;
ALTER TABLE channels ADD COLUMN ended_at INTEGER;

CREATE TABLE sleepers (
    device     BLOB PRIMARY KEY,
    address    TEXT NOT NULL,
    next_delay INTEGER NOT NULL,
    due_at     INTEGER
) STRICT, WITHOUT ROWID;

CREATE INDEX sleepers_by_due_time ON sleepers (due_at) WHERE due_at IS NOT NULL;

CREATE TABLE push_groups (
    id         BLOB PRIMARY KEY,
    members    INTEGER NOT NULL,
    changed_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE group_members (
    group_id   BLOB NOT NULL,
    device     BLOB NOT NULL,
    generation INTEGER NOT NULL,
    channel    TEXT NOT NULL,
    PRIMARY KEY (group_id, device, generation)
) STRICT, WITHOUT ROWID;
