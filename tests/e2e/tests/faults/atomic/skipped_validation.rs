//! The checker can fail: it catches runners that leave out any one kind of validation.

use std::collections::BTreeSet;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, block_on, eventually};

use super::{
    check::{Anomaly, judge},
    office::Office,
    workload::MIXED,
};
use crate::bank::PATIENT;

/// Runs the same load as the tests that must pass, until the checker objects.
fn is_caught(skipped: &str) {
    block_on(async {
        let database = Database::new(Backend::Postgres);
        let cli = Cli::at(database.url()).env("CUBBYHOLE_TEST_SKIP_VALIDATION", skipped);
        let office = Office::open_with(&MIXED, database, [cli.clone(), cli], PATIENT).await;
        eventually(&format!("a violation with {skipped} not validated"), async || {
            office.sees("calls", 150, |_| true).await;
            let pause = office.load.pause().await;
            let violations = judge(&office.load, &pause).await;
            // An internal error would say nothing of the checker.
            let anomalies = violations.iter().map(|(anomaly, _)| *anomaly);
            let found: BTreeSet<_> = anomalies.filter(|it| *it != Anomaly::Answer).collect();
            if !found.is_empty() {
                let calls = office.load.events().len();
                println!("figures: without {skipped}: {found:?} within {calls} calls");
            }
            !found.is_empty()
        })
        .await;
    });
}

#[test]
fn rows() {
    is_caught("rows");
}

#[test]
fn absences() {
    is_caught("absences");
}

#[test]
fn ranges() {
    is_caught("ranges");
}

#[test]
fn readers() {
    is_caught("readers");
}

#[test]
fn commit() {
    is_caught("commit");
}

#[test]
fn version() {
    is_caught("version");
}
