//! `kv`: an install's records.

use anyhow::{Context as _, Result, anyhow};
use clap::{ArgGroup, Args, Subcommand};
use cubbyhole_rules::{Expiry, Guard, ListQuery, Put, Stamp, text::quoted};
use cubbyhole_server::views::{Collection, DeletedCount, Record};

use super::{
    Target,
    listing::{Listing, Paging},
    record::{self, GuardArgs},
    report_deletion,
};
use crate::{
    consent::Consent,
    context::Context,
    input::{self, Value},
    units,
};

#[derive(Subcommand)]
pub enum Command {
    /// Print a record's value; with --json, all of the record
    Get(Key),
    /// Write a record
    Put(Write),
    /// Delete a record
    Delete {
        #[command(flatten)]
        key: Key,
        #[command(flatten)]
        guard_args: GuardArgs,
    },
    /// List records in the order of their keys
    List(List),
    /// Add to a record's integer, from 0 where there is none
    Increment {
        #[command(flatten)]
        key: Key,
        /// What to add
        #[arg(default_value_t = 1, allow_negative_numbers = true)]
        delta: i64,
        /// Let the record expire after this long, if this creates it
        #[arg(long, value_name = "TIME", value_parser = parse_ttl, allow_negative_numbers = true)]
        ttl: Option<Expiry>,
    },
    /// Set or clear a record's TTL
    #[command(group(ArgGroup::new("expiry").args(["ttl", "never"]).required(true)))]
    Expire {
        #[command(flatten)]
        key: Key,
        /// Let it expire after this long: seconds, or a time such as 15m or 7d
        #[arg(long, value_name = "TIME", value_parser = parse_ttl, allow_negative_numbers = true)]
        ttl: Option<Expiry>,
        /// Let it stay
        #[arg(long)]
        never: bool,
        #[command(flatten)]
        guard_args: GuardArgs,
    },
    /// Delete every record whose key starts with a prefix
    DeletePrefix {
        #[command(flatten)]
        target: Target,
        /// The namespace; `default` where the manifest declares none
        namespace: String,
        /// The start of the keys; '' for all
        #[arg(allow_negative_numbers = true)]
        prefix: String,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args)]
pub struct Key {
    #[command(flatten)]
    target: Target,
    /// The namespace; `default` where the manifest declares none
    namespace: String,
    /// The record's key
    #[arg(allow_negative_numbers = true)]
    key: String,
}

impl Key {
    fn collection(&self) -> Collection<'_> {
        Collection::Namespace(&self.namespace)
    }

    fn report_write(&self, context: &Context, stamp: &Stamp) -> Result<()> {
        let done = format!("Wrote {}", quoted(&self.key));
        record::report(context, &done, self.collection(), &self.key, stamp)
    }

    fn not_written(&self) -> String {
        format!("{} was left as it is", quoted(&self.key))
    }
}

#[derive(Args)]
pub struct Write {
    #[command(flatten)]
    key: Key,
    #[command(flatten)]
    value: Value,
    /// Store the file as it is, even JSON in UTF-16 or with a byte-order mark
    #[arg(long)]
    raw: bool,
    /// A JSON object to keep beside the value
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
    /// Let it expire after this long: seconds, or a time such as 15m or 7d [default: never]
    #[arg(long, value_name = "TIME", value_parser = parse_ttl, allow_negative_numbers = true)]
    ttl: Option<Expiry>,
    /// Keep the expiry that the record has
    #[arg(long, conflicts_with = "ttl")]
    keep_ttl: bool,
    /// Only if there is no such record
    #[arg(long, conflicts_with_all = ["if_revision", "if_etag"])]
    if_absent: bool,
    #[command(flatten)]
    guard_args: GuardArgs,
}

#[derive(Args)]
pub struct List {
    #[command(flatten)]
    target: Target,
    /// The namespace; `default` where the manifest declares none
    namespace: String,
    /// Only keys that start with this
    #[arg(value_name = "PREFIX", allow_negative_numbers = true)]
    key: Option<String>,
    /// The same as PREFIX
    #[arg(long, conflicts_with = "key", allow_negative_numbers = true)]
    prefix: Option<String>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    start: Option<String>,
    /// Only keys before this one
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    end: Option<String>,
    /// Only records whose metadata has these members, such as '{"kind": "draft"}'
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
    /// Show values and metadata too
    #[arg(long)]
    values: bool,
    #[command(flatten)]
    paging: Paging,
}

/// The rules judge the number of seconds, so that their message names the limit.
fn parse_ttl(text: &str) -> Result<Expiry, cubbyhole_rules::Error> {
    match units::parse_time(text) {
        Ok(time) if time.subsec_nanos() == 0 => time.as_secs().to_string().parse(),
        _ => text.parse(),
    }
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Get(at) => {
                let scope = context.scope(&at.target.install).await?;
                let record = scope.get(&at.namespace, &at.key).await?.ok_or_else(|| {
                    anyhow!("there is no record {} in {}", quoted(&at.key), quoted(&at.namespace))
                })?;
                record::print(context, at.collection(), &at.key, record)
            }
            Self::Put(write) => write.run(context).await,
            Self::Delete { key: at, guard_args } => {
                let scope = context.scope(&at.target.install).await?;
                let outcome = scope.delete(&at.namespace, &at.key, guard_args.guard()).await?;
                let deleted = outcome.with_context(|| at.not_written())?;
                report_deletion(context, &format!("record {}", quoted(&at.key)), deleted)
            }
            Self::List(list) => list.run(context).await,
            Self::Increment { key: at, delta, ttl } => {
                let scope = context.scope(&at.target.install).await?;
                let expiry = ttl.unwrap_or_default();
                let count = scope.increment(&at.namespace, &at.key, delta, expiry).await?;
                let view = Record::written(at.collection(), at.key.clone(), &count.stamp);
                let sum = count.value.to_string();
                context.report(&view.with_value(sum.as_bytes(), false), &sum)
            }
            Self::Expire { key: at, ttl, guard_args, .. } => {
                let scope = context.scope(&at.target.install).await?;
                let (expiry, guard) = (ttl.unwrap_or_default(), guard_args.guard());
                let outcome = scope.expire(&at.namespace, &at.key, expiry, guard).await?;
                let stamp = outcome.with_context(|| at.not_written())?;
                at.report_write(context, &stamp)
            }
            Self::DeletePrefix { target, namespace, prefix, consent } => {
                let scope = context.scope(&target.install).await?;
                scope.open(&namespace).await?;
                consent.require(context, &format!(
                    "This deletes every record in `{namespace}` of {} whose key starts with {}.",
                    scope.binding().install.path(),
                    quoted(&prefix)
                ))?;
                let deleted = scope.delete_prefix(&namespace, &prefix).await?;
                let text = format!("Deleted {}.", units::count(deleted, "record"));
                context.report(&DeletedCount { deleted }, text)
            }
        }
    }
}

impl Write {
    async fn run(self, context: &Context) -> Result<()> {
        let at = self.key;
        if let Some(metadata) = &self.metadata {
            input::json_argument("the metadata", metadata)?;
        }
        let expiry = if self.keep_ttl { Expiry::Keep } else { self.ttl.unwrap_or_default() };
        let put = Put::new(self.value.bytes(self.raw)?).metadata(self.metadata).expiry(expiry);
        let guard = if self.if_absent { Guard::Absent } else { self.guard_args.guard() };
        let scope = context.scope(&at.target.install).await?;
        let outcome = scope.put(&at.namespace, &at.key, put, guard).await?;
        let stamp = outcome.with_context(|| at.not_written())?;
        at.report_write(context, &stamp)
    }
}

impl List {
    async fn run(self, context: &Context) -> Result<()> {
        if let Some(metadata) = &self.metadata {
            input::json_argument("the metadata", metadata)?;
        }
        let mut query = ListQuery::default();
        query.prefix = self.key.or(self.prefix);
        query.start = self.start;
        query.end = self.end;
        query.metadata = self.metadata;
        query.reverse = self.paging.reverse;
        query.include_values = self.values;
        query.include_metadata = self.values;
        let scope = context.scope(&self.target.install).await?;
        let read = async |limit, cursor| {
            let mut query = query.clone();
            (query.limit, query.cursor) = (limit, cursor);
            scope.list(&self.namespace, &query).await
        };
        let listing = Listing::Records { namespace: &self.namespace, with_values: self.values };
        self.paging.print(context, listing, read).await
    }
}
