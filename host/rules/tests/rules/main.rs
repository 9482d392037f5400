//! What the rules parse. The conformance suite covers what they decide.

mod encodings;
mod imports;
mod manifests;
mod schema_costs;
mod schema_verdicts;
mod schemas;
mod syntax;

use std::sync::Arc;

use cubbyhole_rules::{
    Manifest,
    engine::{Blueprint, Policy, Terms},
};

const HEAD: &str = "name = \"app\"\nversion = \"1.0.0\"\n";

fn policy(manifest: Manifest) -> Policy {
    Policy::new("install".into(), Arc::new(Blueprint::new(manifest)), Terms::default())
        .for_operator()
}

#[track_caller]
fn assert_says<T>(result: Result<T, impl std::fmt::Display>, words: &str) {
    let error =
        result.err().unwrap_or_else(|| panic!("expected an error with {words:?}")).to_string();
    assert!(error.contains(words), "{words:?} is not in: {error}");
}
