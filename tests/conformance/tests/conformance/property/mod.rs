//! Each back end answers random operations on several installs just as a simple model does.

mod atomic;
mod model;
mod operations;
mod player;

use std::{cell::RefCell, collections::BTreeSet};

use cubbyhole_rules::Quota;
use proptest::{
    collection::vec,
    prop_assert_eq,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};

use crate::backends::{Records, World};
use operations::Operation;
use player::Player;

on_all!(random_operations_agree_with_the_model);

const SEED: &[u8; 32] = b"cubbyhole conformance, seed one.";

/// Keys and bytes, small enough for every quota to be met often.
const NAMESPACE_A_QUOTA: [u64; 2] = [4, 50];
const INSTALL_QUOTA: [u64; 2] = [6, 70];
const TENANT_QUOTA: [u64; 2] = [8, 90];
/// The tenant of each install.
const TENANTS: [usize; 3] = [0, 0, 1];

/// A run that never met one of these would prove too little.
const MUST_OCCUR: [&str; 14] = [
    "AlreadyExists",
    "Mismatch",
    "Missing",
    "Invalid",
    "Checked(Some",
    "Counted",
    "Deleted(true)",
    "cursor: Some",
    "QuotaLevel::Namespace, unit: QuotaUnit::Keys",
    "QuotaLevel::Namespace, unit: QuotaUnit::Bytes",
    "QuotaLevel::Install, unit: QuotaUnit::Keys",
    "QuotaLevel::Install, unit: QuotaUnit::Bytes",
    "QuotaLevel::Tenant, unit: QuotaUnit::Keys",
    "QuotaLevel::Tenant, unit: QuotaUnit::Bytes",
];

fn quota([keys, bytes]: [u64; 2]) -> Quota {
    Quota::new(Some(keys), Some(bytes))
}

fn installs(world: &World) -> Vec<Box<dyn Records>> {
    let first = world.install();
    let sibling = first.sibling();
    let installs = [first, sibling, world.install()].map(|install| {
        install.set_namespace_quota("a", quota(NAMESPACE_A_QUOTA));
        install.set_quota(quota(INSTALL_QUOTA));
        install.set_tenant_quota(quota(TENANT_QUOTA));
        install as Box<dyn Records>
    });
    installs.into()
}

fn runner() -> TestRunner {
    let config =
        Config { cases: 24, max_shrink_iters: 150, failure_persistence: None, ..Config::default() };
    TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, SEED))
}

fn random_operations_agree_with_the_model(world: &World) {
    let occurred = RefCell::new(BTreeSet::new());
    let outcome = runner().run(&vec(operations::any(), 1..250), |operations| {
        let model = model::Model::default();
        let (models, installs) = (model.installs(), installs(world));
        let [mut expected, mut actual] = <[Player; 2]>::default();
        for (index, operation) in operations.iter().chain(&operations::read_all()).enumerate() {
            match operation {
                Operation::AdvanceHours(hours) => {
                    model.advance_hours(*hours);
                    world.advance_hours(*hours);
                }
                Operation::Sweep => world.sweep(),
                Operation::Call(at, call) => {
                    let answer = expected.play(&*models[*at], *at, call);
                    prop_assert_eq!(
                        &actual.play(&*installs[*at], *at, call),
                        &answer,
                        "at {}: {:?}",
                        index,
                        call
                    );
                    let met = MUST_OCCUR.into_iter().filter(|kind| answer.contains(kind));
                    occurred.borrow_mut().extend(met);
                }
            }
        }
        Ok(())
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
    assert_eq!(occurred.into_inner(), BTreeSet::from(MUST_OCCUR));
}
