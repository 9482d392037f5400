//! A store with an extension that uses every port.

use std::io::Cursor;

use cubbyhole_rules::{Action, Expiry, Guard, Manifest, ObjectQuery, Put, Step};
use cubbyhole_store::{
    AdminError, ExportOptions, ImportOptions, Imported, InstallOptions, MasterKey, MigrateOptions,
    Scope, Store, StoreOptions, TokenScope,
};
use cubbyhole_testkit::{Backend, Database};

pub const KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
pub const OTHER_KEY: &str = "ffeeddccbbaa99887766554433221100ffeeddccbbaa99887766554433221100";

pub const DESK: &str = r#"
name = "desk"
version = "1.0.0"
capabilities = ["storage", "objects", "settings", "secrets"]
[namespaces.notes]
[namespaces.scores]
schema = { type = "integer" }
[settings.colour]
default = "red"
[objects.ticket]
indexes = ["state"]
"#;

pub struct World {
    pub database: Database,
    pub store: Store,
}

pub fn options(database: &Database, keys: &str) -> StoreOptions {
    let mut options = StoreOptions::new(database.url());
    options.master_key = MasterKey::Text(keys.into());
    // The machine that runs tests may be very busy.
    options.deadline = std::time::Duration::from_secs(60);
    options
}

impl World {
    pub async fn new(backend: Backend) -> Self {
        Self::on(Database::new(backend), KEY).await
    }

    pub async fn on(database: Database, keys: &str) -> Self {
        let world = Self { store: Store::open(options(&database, keys)).await.unwrap(), database };
        world.add(DESK).await;
        world
    }

    /// On a Citus cluster.
    pub async fn distributed(database: Database) -> Self {
        let mut target = MigrateOptions::default();
        target.citus = true;
        Store::migrate(&options(&database, KEY), target).await.unwrap();
        Self::on(database, KEY).await
    }

    /// Another runner on the same database.
    pub async fn runner(&self, keys: &str) -> Store {
        Store::open(options(&self.database, keys)).await.unwrap()
    }

    pub async fn add(&self, manifest: &str) {
        let manifest = Manifest::parse(manifest).unwrap();
        self.store.add_extension(&manifest, Some(manifest.name.as_bytes())).await.unwrap();
    }

    /// Installs `desk` as `tenant/name`.
    pub async fn install(&self, path: &str) -> Scope {
        self.install_of("desk", path).await
    }

    pub async fn install_of(&self, extension: &str, path: &str) -> Scope {
        let (tenant, name) = path.split_once('/').unwrap();
        let tenant = self.store.ensure_tenant(tenant).await.unwrap();
        let mut options = InstallOptions::default();
        options.name = Some(name.into());
        let install = self.store.install(tenant.id, extension, options).await.unwrap();
        self.store.scope(install.id).await.unwrap().unwrap()
    }

    /// Gives an install a row of every kind.
    pub async fn furnish(&self, scope: &Scope) {
        let (id, operator) = (scope.install_id(), scope.as_operator());
        put(scope, "plain", "1").await;
        let expiring = Put::new("2").metadata("{\"a\":1}".to_owned()).expiry(Expiry::Seconds(3600));
        scope.put("scores", "expiring", expiring, Guard::None).await.unwrap().unwrap();
        scope.create_object("ticket", r#"{"state":"open"}"#).await.unwrap();
        operator.set_setting("colour", "\"blue\"").await.unwrap();
        operator.set_secret("api", b"hunter2").await.unwrap();
        self.store
            .seed(id, file(r#"{"namespace":"notes","key":"seeded","value":3}"#))
            .await
            .unwrap();
        self.store.create_token(TokenScope::Install(id), "").await.unwrap();
        self.store
            .configure(id, |config| config.host = Some(format!("{id}.example.com")))
            .await
            .unwrap();
    }

    pub async fn export(&self, scope: &Scope, passphrase: Option<&str>) -> String {
        let mut options = ExportOptions::default();
        options.passphrase = passphrase.map(Into::into);
        let mut export = self.store.export(scope.install_id(), options).await.unwrap();
        let mut bytes = Vec::new();
        while let Some(chunk) = export.next_chunk().await.unwrap() {
            bytes.extend(chunk);
        }
        assert_eq!(export.done(), export.total());
        String::from_utf8(bytes).unwrap()
    }

    /// An export without its header, which holds the time.
    pub async fn contents(&self, scope: &Scope) -> String {
        self.export(scope, None).await.split_once('\n').unwrap().1.to_owned()
    }

    pub async fn replace(
        &self,
        scope: &Scope,
        export: &str,
        passphrase: Option<&str>,
    ) -> Result<Imported, AdminError> {
        let mut options = ImportOptions::default();
        (options.replace, options.passphrase) = (true, passphrase.map(Into::into));
        self.store.import(scope.install_id(), file(export), options).await
    }

    pub async fn rows(&self) -> i64 {
        self.database.number("SELECT count(*) FROM records").await
    }

    /// Asserts that the tenants' totals are what a recount of all rows gives.
    pub async fn assert_usage_is_exact(&self) {
        let counted =
            "FROM records WHERE space NOT LIKE '#%' AND space NOT IN ('$seed', '$schedules')";
        let bytes = "coalesce(sum(length(key) + length(value) + coalesce(length(metadata), 0)), 0)";
        let keys = self.database.number(&format!("SELECT count(*) {counted}")).await;
        let bytes =
            self.database.number(&format!("SELECT CAST({bytes} AS bigint) {counted}")).await;
        let totals = self.store.totals().await.unwrap();
        assert_eq!((totals.keys as i64, totals.bytes as i64), (keys, bytes));
        let installs = self.store.installs(&Default::default(), &Default::default()).await.unwrap();
        assert_eq!(
            installs.iter().map(|install| install.usage.used.bytes).sum::<u64>(),
            totals.bytes
        );
    }
}

/// Sets all that a store looks at to choose its statements for Citus. They then run as they would on
/// a node that holds the shards itself.
pub async fn disguise_as_citus(database: &Database) {
    let disguise = "SET allow_system_table_mods = on;
        UPDATE pg_extension SET extname = 'citus';
        CREATE TABLE pg_catalog.pg_dist_partition AS
            SELECT 'records'::regclass AS logicalrelid, 'h' AS partmethod";
    database.execute(disguise).await;
}

pub fn file(text: &str) -> Cursor<Vec<u8>> {
    Cursor::new(text.into())
}

pub async fn put(scope: &Scope, key: &str, value: &str) {
    scope.put("notes", key, Put::new(value), Guard::None).await.unwrap().unwrap();
}

pub async fn get(scope: &Scope, key: &str) -> Option<String> {
    scope.get("notes", key).await.unwrap().map(|record| String::from_utf8(record.value).unwrap())
}

pub async fn put_many(scope: &Scope, prefix: &str, count: usize, expiry: Expiry) {
    let step =
        |n| Step::new("notes", format!("{prefix}{n}"), Action::Put(Put::new("0").expiry(expiry)));
    for outcome in scope.write_each(&(0..count).map(step).collect::<Vec<_>>()).await {
        outcome.unwrap().unwrap();
    }
}

/// The tickets whose field equals a value.
pub async fn tickets(
    scope: &Scope,
    field: &str,
    equals: &str,
) -> Result<usize, cubbyhole_rules::Error> {
    let mut query = ObjectQuery::default();
    (query.field, query.equals, query.limit) =
        (Some(field.into()), Some(equals.into()), Some(1000));
    Ok(scope.query_objects("ticket", &query).await?.items.len())
}

#[track_caller]
pub fn assert_says<T: std::fmt::Debug>(result: Result<T, impl std::fmt::Display>, words: &str) {
    match result {
        Ok(value) => panic!("expected an error with {words:?}, got {value:?}"),
        Err(error) => assert!(error.to_string().contains(words), "{words:?} is not in: {error}"),
    }
}
