-- A writer whose commits keep being refused reserves its tenant for a moment, and others give way.
-- A runner that knows nothing of this still writes rightly, since no rule rests on a reservation.
ALTER TABLE cubbyhole.tenant_usage
    ADD COLUMN reserved_by    bigint,
    ADD COLUMN reserved_until bigint;
