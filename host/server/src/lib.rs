//! Cubbyhole's HTTP API, NATS bridge, metrics and console.
