//! The usage that the operator sees, against a recount of the rows.

use cubbyhole_testkit::Backend;
use serde_json::{Value, json};

use super::{Broken, Violation};
use crate::{
    bank::Bank,
    history::TENANTS,
    load::FLEETING,
    protocol::{ACCOUNTS, CONTENDED, NOTES},
};

pub async fn check(bank: &Bank) -> Vec<Violation> {
    let mut claims = Vec::new();
    for tenant in TENANTS {
        let tenant = bank.admin(&format!("/v1/tenants/{tenant}")).await;
        let rows = format!("tenant_id = {}", id(bank, tenant["id"].as_str().unwrap()));
        claims.push((rows, tenant["usage"]["used"].clone()));
    }
    for install in &bank.install_ids {
        let usage = bank.admin(&format!("/v1/installs/{install}/usage")).await;
        let rows = format!("install_id = {}", id(bank, install));
        for namespace in [NOTES, CONTENDED, ACCOUNTS, FLEETING] {
            let used = usage["namespaces"][namespace]["used"].clone();
            claims.push((format!("{rows} AND space = '{namespace}'"), used));
        }
        claims.push((rows, usage["install"]["used"].clone()));
    }
    let mut violations = Vec::new();
    for (rows, used) in claims {
        let counted = recount(bank, &rows).await;
        if used != counted {
            violations.push((Broken::Usage, format!("{rows}: {used} is used, {counted} is there")));
        }
    }
    violations
}

async fn recount(bank: &Bank, rows: &str) -> Value {
    let sum = async |each: &str| {
        let sql =
            format!("SELECT CAST(coalesce(sum({each}), 0) AS bigint) FROM records WHERE {rows}");
        bank.database.number(&sql).await
    };
    let bytes = sum("length(key) + length(value) + coalesce(length(metadata), 0)").await;
    json!({"keys": sum("1").await, "bytes": bytes})
}

fn id(bank: &Bank, id: &str) -> String {
    match bank.database.backend() {
        Backend::Sqlite => format!("x'{}'", id.replace('-', "")),
        Backend::Postgres => format!("'{id}'"),
    }
}
