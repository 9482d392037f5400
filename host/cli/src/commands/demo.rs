//! A built-in counter, installed for two tenants of its own.

use anyhow::{Context as _, Result};
use clap::Args;
use cubbyhole_rules::{Capability, Manifest, Version};
use cubbyhole_store::{UpgradeOptions, Uuid};
use serde::{Deserialize, Serialize};

use super::listed;
use crate::{
    context::Context,
    guest::{self, GuestLimits},
    output,
    table::Table,
};

/// `example-extensions/counter`, as `scripts/build-demo` builds it.
const COUNTER: &[u8] = include_bytes!("../../demo/counter.wasm");
/// The names are the demo's own, so that it touches nothing that the user made.
const EXTENSION: &str = "demo-counter";
const CALLS: [(&str, usize); 2] = [("demo-acme", 3), ("demo-globex", 1)];

#[derive(Args)]
pub struct Demo {
    #[command(flatten)]
    limits: GuestLimits,
}

#[derive(Serialize)]
struct Counted {
    id: Uuid,
    tenant: String,
    name: String,
    counts: Vec<i64>,
}

#[derive(Deserialize)]
struct Answer {
    count: i64,
}

impl Demo {
    pub async fn run(self, context: &Context) -> Result<()> {
        let runtime = self.limits.runtime(context).await?;
        let store = runtime.store();
        let mut manifest = Manifest::new(EXTENSION, Version::new(0, 1, 0), [Capability::Storage]);
        manifest.atomic = true;
        let mut installs = Vec::new();
        for (tenant, calls) in CALLS {
            let tenant = store.ensure_tenant(tenant).await?;
            let options = UpgradeOptions::default();
            let install = store.install_for_run(tenant.id, &manifest, COUNTER, options).await?;
            let scope = context.guest_scope(&install).await?;
            let mut counts = Vec::new();
            for _ in 0..calls {
                let answer = runtime.call(&scope, "increment", &[], guest::to_terminal()).await?;
                let answer: Answer =
                    serde_json::from_slice(&answer).context("the counter's answer has no count")?;
                counts.push(answer.count);
            }
            installs.push(Counted {
                id: install.id,
                tenant: tenant.name,
                name: install.name,
                counts,
            });
        }
        if context.global.json {
            let database = context.database_name();
            return output::json(
                &serde_json::json!({ "database": database, "installs": installs }),
            );
        }
        explain(context, &installs)
    }
}

fn explain(context: &Context, installs: &[Counted]) -> Result<()> {
    output::note(
        "One sandboxed extension, a counter, is installed for two tenants.\n\
         Each call runs in a fresh WebAssembly instance, which reaches its own install's storage \
         alone.\n",
    );
    let mut table = Table::new(&["INSTALL", "CALLED", "COUNTED"]);
    for Counted { tenant, name, counts, .. } in installs {
        let called = format!("increment x {}", counts.len());
        table.row([format!("{tenant}/{name}"), called, listed(counts)]);
    }
    table.print()?;
    let database = context.database_name();
    let lesson = if installs.iter().all(|install| install.counts.first() == Some(&1)) {
        format!("The counts are in {database}. Run the demo again, and they carry on.")
    } else {
        format!("The counts carried on from an earlier process. They are in {database}.")
    };
    output::note(format!("\n{lesson}\n\nNext:"));
    let install = format!("{}/{EXTENSION}", CALLS[0].0);
    for (purpose, command) in [
        ("call it yourself", format!("call {install} increment")),
        ("see what it stored", format!("kv list {install} default --values")),
        ("write your own", "new hello".to_owned()),
    ] {
        output::note(format!("  {purpose:<20}cubbyhole {command}"));
    }
    Ok(())
}
