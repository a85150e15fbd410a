-- 1 if a PPNS device was sent a later message while this one seemed expired.
ALTER TABLE messages ADD COLUMN overtaken INTEGER;
