-- From here on a device's newest messages may lie beyond devices.position, outside its counters.
-- No node leaves a message there while an older node runs.
ALTER TABLE nodes ADD COLUMN reads_uncounted INTEGER NOT NULL DEFAULT 0;
