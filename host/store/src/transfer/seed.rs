//! Sample data for development.
//!
//! Beside each row that it writes, a seed keeps a note with a digest of what it wrote. A row
//! that differs from its note has been edited or deleted since, and is left alone.

use std::{collections::HashSet, io::Read};

use cubbyhole_rules::{
    Action, Error, Expiry, Guard, Put, Record, Step,
    engine::{Address, Policy, Space, Write},
};
use serde::Serialize;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::{
    format::{self, Entry, Line},
    lines::{Lines, at_line},
};
use crate::{AdminError, Scope, Store, error::internal, scope::SchemaChecks, tables::no_install};

/// A seed is checked whole before anything is written, so it is held in memory.
const SEED_LINES: usize = 100_000;
const SEED_BYTES: usize = 64 * 1024 * 1024;
const LINES_AT_ONCE: usize = 128;

/// What a seed did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Seeded {
    /// Rows that were new, or that the file has changed.
    pub written: u64,
    /// Rows that were already as the file has them.
    pub unchanged: u64,
    /// Rows that someone else has written or deleted.
    pub left_alone: u64,
}

struct Sample {
    number: u64,
    line: Line,
    address: Address,
    put: Put,
}

enum Effect {
    Written,
    Unchanged,
    LeftAlone,
}

impl Store {
    /// Loads records, objects and settings from JSON Lines, and leaves alone those that were
    /// edited since an earlier seed.
    pub async fn seed(
        &self,
        install: Uuid,
        file: impl Read + Send + 'static,
    ) -> Result<Seeded, AdminError> {
        let scope = self.scope(install).await?.ok_or_else(|| no_install(install))?.as_operator();
        let samples = read_samples(Lines::open(file).await?, &scope).await?;
        let mut seeded = Seeded::default();
        for samples in samples.chunks(LINES_AT_ONCE) {
            let effects =
                futures::future::join_all(samples.iter().map(|sample| sample.plant(&scope))).await;
            for (sample, effect) in samples.iter().zip(effects) {
                *match effect.map_err(at_line(sample.number))? {
                    Effect::Written => &mut seeded.written,
                    Effect::Unchanged => &mut seeded.unchanged,
                    Effect::LeftAlone => &mut seeded.left_alone,
                } += 1;
            }
        }
        Ok(seeded)
    }
}

async fn read_samples(mut lines: Lines, scope: &Scope) -> Result<Vec<Sample>, AdminError> {
    let policy = scope.current_policy().await?;
    let (mut samples, mut seen, mut bytes) = (Vec::new(), HashSet::new(), 0);
    loop {
        let batch = lines.batch().await?;
        if batch.is_empty() && samples.is_empty() {
            return Err(Error::invalid("the file is empty").into());
        }
        if batch.is_empty() {
            return Ok(samples);
        }
        let (first, mut writes) = (samples.len(), Vec::with_capacity(batch.len()));
        for line in batch {
            bytes += line.text.len();
            let sample =
                Sample::read(line.number, &line.text, &policy).and_then(|(sample, write)| {
                    if samples.len() >= SEED_LINES || bytes > SEED_BYTES {
                        let message =
                            format!("a seed has {SEED_LINES} lines and {SEED_BYTES} bytes at most");
                        return Err(Error::Invalid(message));
                    }
                    if !seen.insert(sample.address.clone()) {
                        return Err(Error::invalid("an earlier line has the same key"));
                    }
                    writes.push(write);
                    Ok(sample)
                });
            samples.push(sample.map_err(at_line(line.number))?);
            tokio::task::consume_budget().await;
        }
        let mut checks = SchemaChecks::start(writes);
        scope.finish_checks(&mut checks).await?;
        if let Some((position, refusal)) = checks.refusals.into_iter().next() {
            return Err(at_line(samples[first + position].number)(refusal.into()));
        }
    }
}

impl Sample {
    fn read(number: u64, text: &str, policy: &Policy) -> Result<(Self, Write), Error> {
        let line: Line = format::parse(text)?;
        if line.ttl_expires_at.is_some() {
            return Err(Error::invalid("a seed gives a TTL as `ttlSeconds`"));
        }
        line.entry()?;
        let expiry =
            line.ttl_seconds.as_ref().map_or(Ok(Expiry::Never), |ttl| ttl.get().parse())?;
        let put = Put::new(line.value()?).metadata(line.metadata()?).expiry(expiry);
        let write = write(&line, &put, policy, Guard::Absent)?;
        let address = write.address().cloned().ok_or_else(|| internal("a write has no row"))?;
        Ok((Self { number, address, line, put }, write))
    }

    async fn plant(&self, scope: &Scope) -> Result<Effect, Error> {
        let name = digest(self.address.space.as_str().as_bytes(), Some(&self.address.key));
        let note = Space::seed_notes().at(hex::encode(name));
        // Rows of different spaces are read apart. The write's guard covers the gap.
        let noted =
            scope.read(|_| Ok(vec![note.clone()])).await?.pop().flatten().map(|note| note.value);
        let row = scope.read(|_| Ok(vec![self.address.clone()])).await?.pop().flatten();
        let held =
            row.as_ref().map(|Record { value, metadata, .. }| digest(value, metadata.as_deref()));
        let wanted = digest(&self.put.value, self.put.metadata.as_deref());
        if held.as_ref() == Some(&wanted) {
            return Ok(Effect::Unchanged);
        }
        if held != noted {
            return Ok(Effect::LeftAlone);
        }
        let guard = row.map_or(Guard::Absent, |row| Guard::Etag(row.stamp.etag.to_string()));
        // The note expires with its row, so that the next seed writes the row again.
        let noting = Put::new(wanted).expiry(self.put.expiry);
        let outcome = scope.write(|policy| {
            let write = write(&self.line, &self.put, policy, guard.clone())?;
            Ok(write.and_put(note.clone(), Guard::None, noting.clone()))
        });
        Ok(if outcome.await?.is_ok() { Effect::Written } else { Effect::LeftAlone })
    }
}

fn write(line: &Line, put: &Put, policy: &Policy, guard: Guard) -> Result<Write, Error> {
    match line.entry()? {
        Entry::Record { namespace, key } => {
            Ok(policy
                .transact(&[Step::new(namespace, key, Action::Put(put.clone())).guard(guard)])?)
        }
        Entry::Setting(name) => policy.set_setting(name, &line.json_value()?, guard),
        Entry::Object { object_type, id: label } => {
            // The host makes IDs. This one follows from the label, so a later seed finds it.
            let id = Uuid::from_slice(&digest(label.as_bytes(), None)[..16])
                .map_err(internal)?
                .to_string();
            match guard {
                Guard::Absent => policy.create_object(object_type, &id, &line.json_value()?),
                guard => policy.update_object(object_type, &id, &line.json_value()?, guard),
            }
        }
        Entry::Secret(_) => {
            Err(Error::invalid("a seed holds no secrets; set them with `secrets set`"))
        }
        Entry::Job(_) => Err(Error::invalid("a seed holds no jobs; add them with `jobs add`")),
    }
}

fn digest(first: &[u8], second: Option<&str>) -> Vec<u8> {
    let framed = Sha256::new().chain_update((first.len() as u64).to_be_bytes()).chain_update(first);
    framed.chain_update(second.unwrap_or("")).finalize().to_vec()
}
