ALTER TABLE devices ADD COLUMN node bigint;
ALTER TABLE devices ADD COLUMN connection bigint NOT NULL DEFAULT 0;

CREATE TABLE nodes (
    id      bigint PRIMARY KEY,
    seen_at bigint NOT NULL
);
