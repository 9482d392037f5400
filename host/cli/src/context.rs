//! What the commands share: the database, and the choice between text and JSON.

use std::{
    env,
    fmt::Display,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow};
use cubbyhole_rules::{Denial, Error};
use cubbyhole_store::{
    AdminError, Install, InstallFilter, MasterKey, Scope, Store, StoreOptions, Tenant, Uuid, Window,
};
use serde::Serialize;
use tokio::sync::OnceCell;

use crate::{
    failure::{hinted, if_missing, usage},
    global::Global,
    output, redact,
};

const DEFAULT_FOLDER: &str = ".cubbyhole";
const DEFAULT_DATABASE: &str = ".cubbyhole/cubbyhole.db";
const DEFAULT_KEY_FILE: &str = ".cubbyhole/master.key";
pub const MASTER_KEY: &str = "CUBBYHOLE_MASTER_KEY";

pub struct Context {
    pub global: Global,
    store: OnceCell<Store>,
}

impl Context {
    pub fn new(global: Global) -> Self {
        Self { global, store: OnceCell::new() }
    }

    pub fn has_default_database(&self) -> bool {
        self.global.database.is_none()
    }

    /// Where the data is, with no password.
    pub fn database_name(&self) -> String {
        redact::word(self.global.database.as_deref().unwrap_or(DEFAULT_DATABASE)).into_owned()
    }

    pub fn store_options(&self) -> Result<StoreOptions> {
        let url = match &self.global.database {
            Some(url) => url.clone(),
            None => {
                make_default_folder()?;
                format!("sqlite:{DEFAULT_DATABASE}")
            }
        };
        let mut options = StoreOptions::new(url);
        options.migrate = !self.global.no_migrate;
        options.master_key = self.master_key()?;
        options.deadline = self.global.deadline.unwrap_or(options.deadline);
        options.connections = self.global.connections.map_or(options.connections, usize::from);
        Ok(options)
    }

    pub fn master_key(&self) -> Result<MasterKey> {
        Ok(match (secret_variable(MASTER_KEY)?, &self.global.master_key_file) {
            (Some(_), Some(_)) => {
                return Err(usage(format!("give {MASTER_KEY} or a master key file, not both")));
            }
            (Some(key), None) => MasterKey::Text(key.into()),
            (None, Some(file)) => MasterKey::File(file.clone()),
            _ if self.has_default_database() => MasterKey::FileOrCreate(DEFAULT_KEY_FILE.into()),
            _ => MasterKey::None,
        })
    }

    /// The files that hold the data and the master key, if they exist.
    pub fn own_files(&self) -> Vec<PathBuf> {
        let database = match &self.global.database {
            Some(url) => StoreOptions::sqlite_file(url),
            None => Some(DEFAULT_DATABASE.into()),
        };
        let data = database.into_iter().flat_map(|file| {
            ["", "-wal", "-shm"].map(|end| {
                let mut file = file.clone();
                file.as_mut_os_string().push(end);
                file
            })
        });
        let key = self.global.master_key_file.clone().unwrap_or_else(|| DEFAULT_KEY_FILE.into());
        data.chain([key]).filter_map(|file| file.canonicalize().ok()).collect()
    }

    /// Fails, saying how to make a key, if secrets could not be sealed or opened.
    pub fn require_master_key(&self) -> Result<()> {
        let MasterKey::None = self.master_key()? else { return Ok(()) };
        let hint = format!(
            "name yours with --master-key-file, or set {MASTER_KEY}; if you have none yet, \
             make one with `(set -C; umask 077; openssl rand -hex 32 > master.key)`"
        );
        Err(hinted(anyhow!("secrets need a master key, and none was given"), hint))
    }

    pub async fn store(&self) -> Result<&Store> {
        self.store_with(|_| ()).await
    }

    /// Opens the store, unless it is open already.
    pub async fn store_with(&self, adjust: impl FnOnce(&mut StoreOptions)) -> Result<&Store> {
        let open = async || {
            let mut options = self.store_options()?;
            adjust(&mut options);
            Ok(Store::open(options).await?)
        };
        self.store.get_or_try_init(open).await
    }

    /// Waits for the queued writes.
    pub async fn close(&self) {
        if let Some(store) = self.store.get() {
            store.close().await;
        }
    }

    pub async fn tenant(&self, name: &str) -> Result<Tenant> {
        let hint = "`cubbyhole tenant list` shows the tenants, and `cubbyhole tenant create NAME` \
                    makes one";
        self.store().await?.tenant(name).await.map_err(if_missing(hint))
    }

    pub async fn install(&self, id_or_path: &str) -> Result<Install> {
        let hint = "an install is its ID or tenant/name; `cubbyhole installs` shows them";
        self.store().await?.find_install(id_or_path).await.map_err(if_missing(hint))
    }

    /// All installs, or those of one tenant or one extension.
    pub async fn installs(
        &self,
        tenant: Option<Uuid>,
        extension: Option<String>,
    ) -> Result<Vec<Install>> {
        let store = self.store().await?;
        let mut filter = InstallFilter::default();
        filter.tenant = tenant;
        filter.extension = extension;
        read_all(async |window| store.installs(&filter, window).await, Install::path).await
    }

    /// The install as its own code sees it.
    pub async fn guest_scope(&self, install: &Install) -> Result<Scope> {
        let scope = self.store().await?.scope(install.id).await?;
        Ok(scope.ok_or(Error::Unauthorized(Denial::Removed))?)
    }

    /// The install as the operator sees it, whatever it was granted.
    pub async fn scope(&self, id_or_path: &str) -> Result<Scope> {
        Ok(self.guest_scope(&self.install(id_or_path).await?).await?.as_operator())
    }

    /// Prints the result under `--json`, and otherwise the text.
    pub fn report(&self, result: &impl Serialize, text: impl Display) -> Result<()> {
        if self.global.json { output::json(result) } else { output::line(text) }
    }

    /// Says what the user may want next. A script that asked for JSON has no use for it.
    pub fn suggest(&self, next: impl Display) {
        if !self.global.json {
            output::hint(next);
        }
    }
}

/// A variable that holds a secret, and so has no flag. Empty counts as unset.
pub fn secret_variable(name: &str) -> Result<Option<String>> {
    let value = env::var_os(name).filter(|value| !value.is_empty());
    value.map(|value| value.into_string().map_err(|_| anyhow!("{name} is not UTF-8"))).transpose()
}

/// Reads a whole list from the catalog, a window at a time.
pub async fn read_all<T>(
    read: impl AsyncFn(&Window) -> Result<Vec<T>, AdminError>,
    position: impl Fn(&T) -> String,
) -> Result<Vec<T>> {
    let mut window = Window::default();
    window.limit = 1000;
    let mut items = Vec::new();
    loop {
        let page = read(&window).await?;
        let is_last = page.len() < window.limit as usize;
        window.after = page.last().map(&position);
        items.extend(page);
        if is_last {
            return Ok(items);
        }
    }
}

/// The folder holds a master key, so it keeps itself out of version control.
fn make_default_folder() -> Result<()> {
    let folder = Path::new(DEFAULT_FOLDER);
    let ignore = folder.join(".gitignore");
    if ignore.exists() {
        return Ok(());
    }
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder
        .recursive(true)
        .create(folder)
        .and_then(|()| fs::write(ignore, "*\n"))
        .with_context(|| format!("cannot make the folder {DEFAULT_FOLDER} here"))
        .map_err(|error| hinted(error, "work in another folder, or pass --database"))
}
