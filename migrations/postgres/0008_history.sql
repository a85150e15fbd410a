-- Both tables hold packed entries; crates/store/src/features/history/entries.rs has the format.
CREATE TABLE history_log (
    id       uuid PRIMARY KEY,
    saved_at bigint NOT NULL,
    size     bigint NOT NULL,
    entries  bytea NOT NULL
);

CREATE TABLE history (
    bucket   bigint PRIMARY KEY,
    saved_at bigint NOT NULL,
    size     bigint NOT NULL,
    entries  bytea NOT NULL
);

-- Compressing would cost more than the space is worth.
ALTER TABLE history_log ALTER COLUMN entries SET STORAGE EXTERNAL;
ALTER TABLE history ALTER COLUMN entries SET STORAGE EXTERNAL;
