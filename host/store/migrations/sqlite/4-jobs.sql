-- The Postgres migration of this name explains the columns.

ALTER TABLE records ADD COLUMN due_at INTEGER;
CREATE INDEX records_by_due_time ON records (tenant_id, install_id, epoch, space, due_at)
    WHERE due_at IS NOT NULL;

ALTER TABLE installs ADD COLUMN due_at INTEGER;
CREATE INDEX installs_by_due_time ON installs (due_at) WHERE due_at IS NOT NULL;

UPDATE installs SET due_at = 0
    WHERE name IS NOT NULL AND state = 'active' AND 'jobs' IN (SELECT value FROM json_each(config, '$.grants'));
UPDATE records SET due_at = 0
    WHERE (tenant_id, install_id, epoch) IN (SELECT tenant_id, install_id, epoch FROM installs)
      AND space IN ('$jobs', '$running', '$schedules');
