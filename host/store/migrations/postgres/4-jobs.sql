-- When a row of a job or a schedule next needs a runner. It is null in every other row.
ALTER TABLE cubbyhole.records ADD COLUMN due_at bigint;
CREATE INDEX records_by_due_time ON cubbyhole.records (tenant_id, install_id, epoch, space, due_at)
    WHERE due_at IS NOT NULL;

-- No row of the install is due before this. It is null while the install's jobs must not run.
-- Runners poll this alone, so they pay nothing for jobs that are not due.
ALTER TABLE cubbyhole.installs ADD COLUMN due_at bigint;
CREATE INDEX installs_by_due_time ON cubbyhole.installs (due_at) WHERE due_at IS NOT NULL;

-- After a migration down there can be jobs already. A runner puts their times right when it meets them.
UPDATE cubbyhole.installs SET due_at = 0
    WHERE name IS NOT NULL AND state = 'active' AND config::jsonb -> 'grants' @> '"jobs"';
UPDATE cubbyhole.records r SET due_at = 0 FROM cubbyhole.installs i
    WHERE r.tenant_id = i.tenant_id AND r.install_id = i.install_id AND r.epoch = i.epoch
      AND r.space IN ('$jobs', '$running', '$schedules');
