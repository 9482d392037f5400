//! One storage suite over Postgres, SQLite and the SDK's test double.
