//! The versions of extensions, and their components.

use std::sync::Arc;

use cubbyhole_rules::{Error, Manifest, Timestamp, Version, engine::Blueprint, names, text};
use futures::future::OptionFuture;
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::task::{spawn_blocking, yield_now};
use uuid::Uuid;

use super::Window;
use crate::{
    AdminError, Store,
    db::{Conn, DbError, DbResult, params},
    error::internal,
};

const SELECT: &str = "SELECT name, digest, size, added_at, manifest FROM cubbyhole.extensions";
const CACHED_RELEASES: usize = 2000;
const HASHED_AT_ONCE: usize = 256 * 1024;
/// Starts the build metadata of the versions that `run` adds.
pub(super) const RUN_TAG: &str = "run.";
const VERSIONS: u64 = 1000;
/// Both databases stop at about 1 GB a value.
const COMPONENT_BYTES: usize = 512 * 1024 * 1024;

/// What [`SELECT`] gives: the name, digest, size, time and manifest.
type ExtensionRow = (String, Option<String>, u64, Timestamp, Vec<u8>);

/// One version of an extension. It never changes.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Extension {
    /// Its full name, with its extension point.
    pub name: String,
    /// Its version.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub version: Version,
    /// What it declares: the keys of `cubbyhole.toml`, with schemas inline.
    #[cfg_attr(feature = "openapi", schema(value_type = Object))]
    pub manifest: Manifest,
    /// The SHA-256 of its component, in hex. With none, its code runs elsewhere.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub digest: Option<String>,
    /// Its component's bytes.
    pub size: u64,
    /// When it was added.
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub added_at: Timestamp,
}

/// An extension's version, ready for use.
#[derive(Debug)]
pub(crate) struct Release {
    pub(crate) id: Uuid,
    pub(crate) blueprint: Arc<Blueprint>,
    pub(crate) digest: Option<String>,
}

impl Release {
    pub(crate) fn manifest(&self) -> &Manifest {
        self.blueprint.manifest()
    }
}

impl Store {
    /// Adds a version. Adding the same content again changes nothing.
    ///
    /// This does not look inside the component. The runtime's `add_extension` does so first.
    pub async fn add_extension(
        &self,
        manifest: &Manifest,
        component: Option<&[u8]>,
    ) -> Result<Extension, AdminError> {
        let checked = manifest.clone();
        spawn_blocking(move || checked.check()).await.map_err(internal)??;
        let size = component.map_or(0, <[u8]>::len);
        Error::check_size("component", size, COMPONENT_BYTES)?;
        let (name, version) = (manifest.full_name(), manifest.version.to_string());
        let digest = OptionFuture::from(component.map(digest_of)).await;
        let json = manifest.to_json();

        let mut conn = self.lock_catalog().await?;
        let sql = format!("{SELECT} WHERE name = $1 AND version = $2");
        if let Some(row) = conn.first(&sql, params![&*name, &*version]).await? {
            let added = extension(row)?;
            if added.digest != digest || added.manifest.to_json() != json {
                return Err(AdminError::Conflict(format!(
                    "{name}@{version} was already added with other content, and a version never \
                     changes; give this one a new version"
                )));
            }
            return Ok(added);
        }
        let sql = "SELECT count(*) FROM cubbyhole.extensions WHERE name = $1";
        if conn.one::<u64>(sql, params![&*name]).await? >= VERSIONS {
            return Err(
                Error::Invalid(format!("an extension has {VERSIONS} versions at most")).into()
            );
        }
        if let (Some(digest), Some(bytes)) = (&digest, component) {
            let sql = "INSERT INTO cubbyhole.components VALUES ($1, $2) ON CONFLICT DO NOTHING";
            conn.execute(sql, params![&**digest, bytes]).await?;
        }
        let (id, size, added_at) = (Uuid::new_v4(), size as u64, conn.now().await?);
        let sql = "INSERT INTO cubbyhole.extensions VALUES ($1, $2, $3, $4, $5, $6, $7)";
        let row =
            params![id, &*name, &*version, digest.as_deref(), size, added_at, json.as_bytes()];
        conn.execute(sql, row).await?;
        conn.commit().await?;
        let (version, manifest) = (manifest.version.clone(), manifest.clone());
        Ok(Extension { name, version, manifest, digest, size, added_at })
    }

    /// Lists every version of a window of names, by name and then version.
    pub async fn extensions(&self, window: &Window) -> Result<Vec<Extension>, AdminError> {
        let (after, limit) = window.checked()?;
        let sql = format!(
            "{SELECT} WHERE name IN (
                 SELECT DISTINCT name FROM cubbyhole.extensions WHERE name > $1 ORDER BY name LIMIT $2)"
        );
        let rows = self.db().conn().await?.all(&sql, params![after, limit]).await?;
        let mut all = parse_all(rows).await?;
        all.sort_by(|a, b| (&a.name, &a.version).cmp(&(&b.name, &b.version)));
        Ok(all)
    }

    /// Finds a version, or with none given the latest. A pre-release is the latest only where
    /// there is no release.
    pub async fn extension(
        &self,
        name: &str,
        version: Option<&Version>,
    ) -> Result<Extension, AdminError> {
        let mut conn = self.db().conn().await?;
        let id = resolve(&mut conn, name, version).await?;
        let rows = conn.all(&format!("{SELECT} WHERE extension_id = $1"), params![id]).await?;
        drop(conn);
        parse_all(rows).await?.pop().ok_or_else(|| no_extension(name))
    }

    /// The versions that were added of an extension, lowest first.
    pub async fn versions(&self, name: &str) -> Result<Vec<Version>, AdminError> {
        let all = versions(&mut self.db().conn().await?, name).await?;
        let all = all.into_iter().map(|(version, _)| version);
        let mut added: Vec<Version> = all.filter(|version| !is_from_run(version)).collect();
        added.sort();
        Ok(added)
    }

    /// A component's bytes.
    pub async fn component(&self, digest: &str) -> Result<Vec<u8>, AdminError> {
        let missing =
            || AdminError::NotFound(format!("there is no component {}", text::quoted(digest)));
        if !digest.chars().all(|c| c.is_ascii_hexdigit()) {
            return Err(missing());
        }
        let mut conn = self.db().conn().await?.with_timeout(self.db().patience());
        conn.snapshot().await?;
        let sql = "SELECT bytes FROM cubbyhole.components WHERE digest = $1";
        conn.first(sql, params![digest]).await?.ok_or_else(missing)
    }

    pub(crate) async fn release(&self, conn: &mut Conn, id: Uuid) -> DbResult<Arc<Release>> {
        let cache = &self.0.catalog.releases;
        if let Some(release) = cache.lock().get(&id) {
            return Ok(release.clone());
        }
        let row = conn.first(&format!("{SELECT} WHERE extension_id = $1"), params![id]).await?;
        let row = row.ok_or_else(|| DbError::declined("the extension was removed meanwhile"))?;
        let read = spawn_blocking(move || {
            extension(row).map(|it| (Arc::new(Blueprint::new(it.manifest)), it.digest))
        });
        let (blueprint, digest) = read.await.map_err(DbError::fault)??;
        let mut cache = cache.lock();
        if cache.len() >= CACHED_RELEASES {
            cache.clear();
        }
        Ok(cache.entry(id).or_insert(Arc::new(Release { id, blueprint, digest })).clone())
    }
}

/// Hashes in pieces, and lets other tasks run between them.
pub(super) async fn digest_of(component: &[u8]) -> String {
    let mut digest = Sha256::new();
    for piece in component.chunks(HASHED_AT_ONCE) {
        digest.update(piece);
        yield_now().await;
    }
    hex::encode(digest.finalize())
}

/// Each row has a manifest of up to a mebibyte.
async fn parse_all(rows: Vec<ExtensionRow>) -> DbResult<Vec<Extension>> {
    spawn_blocking(move || rows.into_iter().map(extension).collect())
        .await
        .map_err(DbError::fault)?
}

fn extension((name, digest, size, added_at, manifest): ExtensionRow) -> DbResult<Extension> {
    let manifest: Manifest = serde_json::from_slice(&manifest)?;
    Ok(Extension { name, version: manifest.version.clone(), manifest, digest, size, added_at })
}

pub(super) fn is_from_run(version: &Version) -> bool {
    version.build.starts_with(RUN_TAG)
}

fn no_extension(name: &str) -> AdminError {
    AdminError::NotFound(format!("there is no extension {}", text::quoted(name)))
}

/// Every version of an extension with its ID, oldest first. There is at least one.
pub(super) async fn versions(
    conn: &mut Conn,
    name: &str,
) -> Result<Vec<(Version, Uuid)>, AdminError> {
    names::check_install(name).map_err(|_| no_extension(name))?;
    let sql =
        "SELECT version, extension_id FROM cubbyhole.extensions WHERE name = $1 ORDER BY added_at";
    let mut versions = Vec::new();
    for (version, id) in conn.all::<(String, Uuid)>(sql, params![name]).await? {
        versions.push((version.parse().map_err(DbError::fault)?, id));
    }
    if versions.is_empty() { Err(no_extension(name)) } else { Ok(versions) }
}

pub(super) async fn resolve(
    conn: &mut Conn,
    name: &str,
    wanted: Option<&Version>,
) -> Result<Uuid, AdminError> {
    let all = versions(conn, name).await?;
    let added = all.iter().filter(|(version, _)| !is_from_run(version));
    let latest = added.max_by_key(|(version, _)| (version.pre.is_empty(), version)).or(all.last());
    let found = wanted.map_or(latest, |wanted| all.iter().find(|(version, _)| version == wanted));
    match (found, wanted, latest) {
        (Some((_, id)), ..) => Ok(*id),
        (None, Some(wanted), Some((latest, _))) => Err(AdminError::NotFound(format!(
            "`{name}` has no version {wanted}; its latest is {latest}"
        ))),
        _ => Err(no_extension(name)),
    }
}

/// Deletes a version, and its component unless another has the same. The caller holds the
/// catalog's lock.
pub(super) async fn delete(conn: &mut Conn, id: Uuid) -> DbResult<()> {
    let sql = "DELETE FROM cubbyhole.extensions WHERE extension_id = $1 RETURNING digest";
    let Some(digest) = conn.first::<Option<String>>(sql, params![id]).await? else { return Ok(()) };
    let sql = "DELETE FROM cubbyhole.components WHERE digest = $1
               AND NOT EXISTS (SELECT 1 FROM cubbyhole.extensions WHERE digest = $1)";
    conn.execute(sql, params![digest]).await
}
