//! Cubbyhole's durable store, on Postgres and SQLite.
