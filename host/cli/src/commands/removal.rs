//! What the commands that remove installs say, before and after.

use anyhow::{Result, anyhow};
use cubbyhole_store::{Install, Origin, Removal};

use crate::{context::Context, failure::hinted, output, units};

/// The installs that a question about a removal names one by one.
const NAMED_INSTALLS: usize = 10;

/// Says what a removal of `what` takes with it.
pub fn describe(what: &str, installs: &[Install]) -> String {
    let count = units::count(installs.len() as u64, "install");
    let used = units::amount(installs.iter().map(|install| install.usage.used).sum());
    let mut text = format!("This deletes {what}, with {count} and {used} of data.");
    for install in installs.iter().take(NAMED_INSTALLS) {
        text += &format!("\n  {}: {}", install.path(), units::amount(install.usage.used));
    }
    if installs.len() > NAMED_INSTALLS {
        text += &format!("\n  and {} more", installs.len() - NAMED_INSTALLS);
    }
    text
}

/// Prints what went. It fails if rows are left, so that no script takes the data for gone.
pub fn report(context: &Context, what: &str, removal: &Removal) -> Result<()> {
    context
        .report(removal, format!("Removed {what}, freeing {}.", units::amount(removal.freed)))?;
    if removal.finished {
        return Ok(());
    }
    let error = anyhow!("the removal stands, but the database did not delete all of its rows");
    let hint = "`cubbyhole sweep --log warn` goes on, and shows the cause if it fails too; \
                `cubbyhole serve` keeps trying";
    Err(hinted(error, hint))
}

/// A plugin that may still publish would create its install again.
pub fn remind_of_nats(removed: &[Install]) {
    if removed.iter().any(|install| install.origin == Origin::Bridge) {
        output::hint("revoke the NATS permissions of the plugins that used these installs");
    }
}
