//! The installs under load, whose quotas it meets all the time, and a recount of their rows.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::Database;
use serde_json::{Value, json};

use super::runner::{Answer, Runner};
use crate::support::words;

const TENANT: &str = "acme";
const INSTALLS: [&str; 2] = ["acme/first", "acme/second"];

/// The tenant and each install, with its most keys and bytes.
const QUOTAS: [(&str, i64, i64); 3] =
    [(TENANT, 24, 9_000), (INSTALLS[0], 13, 9_000), (INSTALLS[1], 24, 5_000)];

/// Returns the installs' IDs.
pub fn install(cli: &Cli) -> [String; 2] {
    cli.ok(&["tenant", "create", TENANT]);
    let ids = INSTALLS.map(|install| {
        let (_, name) = install.split_once('/').unwrap();
        let install = cli.json(&["install", TENANT, "subject@1.0.0", "--as", name]);
        install["id"].as_str().unwrap().to_owned()
    });
    for (owner, keys, bytes) in QUOTAS {
        cli.ok(&words(&format!("quota set {owner} --max-keys {keys} --max-bytes {bytes}")));
    }
    ids
}

/// Each sum is one statement, so this holds at any moment of the load.
pub async fn assert_kept(database: &Database) {
    for (owner, max_keys, max_bytes) in QUOTAS {
        let [keys, bytes] = recount(database, owner).await;
        assert!(keys <= max_keys && bytes <= max_bytes, "{owner} has {keys} keys, {bytes} bytes");
    }
}

pub async fn assert_usage_is_exact(database: &Database, runner: &Runner) {
    for (owner, ..) in QUOTAS {
        let path = match owner {
            TENANT => format!("/v1/tenants/{TENANT}"),
            install => format!("/v1/installs/{}", install.replace('/', "%2F")),
        };
        let [keys, bytes] = recount(database, owner).await;
        match runner.admin(&format!("GET {path}"), &Value::Null).await {
            Answer::Done(it) => {
                assert_eq!(it["usage"]["used"], json!({"keys": keys, "bytes": bytes}), "{owner}");
            }
            other => assert_eq!(other, Answer::Outdated),
        }
    }
}

async fn recount(database: &Database, owner: &str) -> [i64; 2] {
    let sum = async |each: &str| {
        let sql = format!(
            "SELECT CAST(coalesce(sum({each}), 0) AS bigint) FROM records
             WHERE space IN ('values', 'counters') AND install_id IN (SELECT install_id
                 FROM installs WHERE '{owner}' IN (tenant_name, tenant_name || '/' || name))"
        );
        database.number(&sql).await
    };
    [sum("1").await, sum("length(key) + length(value)").await]
}
