-- Both tables hold packed entries; crates/store/src/features/history/entries.rs has the format.
CREATE TABLE history_log (
    id       BLOB PRIMARY KEY,
    saved_at INTEGER NOT NULL,
    size     INTEGER NOT NULL,
    entries  BLOB NOT NULL
) STRICT;

CREATE TABLE history (
    bucket   INTEGER PRIMARY KEY,
    saved_at INTEGER NOT NULL,
    size     INTEGER NOT NULL,
    entries  BLOB NOT NULL
) STRICT;
