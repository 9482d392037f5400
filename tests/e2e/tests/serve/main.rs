//! `cubbyhole serve`, as real processes on both databases.

mod calls;
mod components;
mod conduct;
mod costly_schemas;
mod doors;
mod fuzz_http;
mod fuzz_nats;
mod host;
mod limits;
mod manual;
mod nats_bus;
mod nats_errors;
mod nats_failover;
mod nats_limits;
mod nats_operations;
mod nats_security;
mod observability;
mod openapi;
mod operator_catalog;
mod operator_data;
mod refusals;
mod storage;
mod tokens;
mod wire;
