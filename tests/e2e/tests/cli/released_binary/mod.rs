//! Tests with the binary of an earlier release. They are ignored until `scripts/check-release`,
//! which builds that binary, asks for them.

mod surface;
mod upgrade;

use std::{env, path::PathBuf};

/// The folder with the release's sources.
fn sources() -> PathBuf {
    let folder = env::var_os("CUBBYHOLE_TEST_RELEASE");
    folder.expect("this test needs a released binary: run `scripts/check-release`").into()
}

fn binary() -> PathBuf {
    sources().join("target/debug/cubbyhole")
}
