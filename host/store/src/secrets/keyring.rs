//! Where master keys come from.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use cubbyhole_rules::{Error, text};
use secrecy::{ExposeSecret, SecretString, zeroize::Zeroizing};

use super::{Cipher, Keys};
use crate::{AdminError, error::internal};

const FILE_BYTES: u64 = 64 * 1024;

/// The source of the keys that encrypt secrets.
///
/// A key is 32 bytes in hex or base64. Several are split by commas or lines: the first
/// encrypts, and all decrypt. A file is read at each use, so a rotation needs no restart.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum MasterKey {
    /// There is none, so secrets cannot be used.
    #[default]
    None,
    /// The keys themselves.
    Text(SecretString),
    /// A file that holds them.
    File(PathBuf),
    /// A file that is made with the first secret, readable by its owner alone.
    FileOrCreate(PathBuf),
}

pub(crate) struct Keyring(MasterKey);

impl Keyring {
    /// Checks the keys now, rather than at the first secret.
    pub(crate) fn new(source: MasterKey) -> Result<Self, AdminError> {
        let keyring = Self(source);
        keyring.read().map_err(AdminError::Setup)?;
        Ok(keyring)
    }

    pub(crate) fn keys(&self) -> Result<Keys, Error> {
        self.read().map_err(internal)?.ok_or_else(|| {
            Error::invalid(
                "secrets need a master key, and this runner has none; the operator gives one \
                 in CUBBYHOLE_MASTER_KEY or --master-key-file (`openssl rand -hex 32` makes one)",
            )
        })
    }

    pub(crate) fn keys_or_create(&self) -> Result<Keys, Error> {
        if let MasterKey::FileOrCreate(path) = &self.0
            && !path.exists()
        {
            // A link fails if the file has appeared meanwhile, so one of two racing keys wins.
            match publish(path, &new_key(), |from, to| fs::hard_link(from, to)) {
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
                made => made.map_err(|cause| internal(about(path, cause)))?,
            }
        }
        self.keys()
    }

    /// Puts a new key first in the file. False if the keys are in no file.
    pub(super) fn add_key(&self) -> Result<bool, AdminError> {
        let (MasterKey::File(path) | MasterKey::FileOrCreate(path)) = &self.0 else {
            return Ok(false);
        };
        let add = || {
            let path = path.canonicalize()?;
            // Two rotations at once must not each drop the other's key.
            let folder = File::open(folder_of(&path))?;
            folder.lock()?;
            let keys = Zeroizing::new(format!("{}{}", *new_key(), *read_text(&path)?));
            if keys.len() as u64 >= FILE_BYTES {
                return Err(io::Error::other("it is full; take out old keys that no backup needs"));
            }
            publish(&path, &keys, |from, to| fs::rename(from, to))
        };
        add().map(|()| true).map_err(|cause| AdminError::Setup(about(path, cause)))
    }

    fn read(&self) -> Result<Option<Keys>, String> {
        match &self.0 {
            MasterKey::None => Ok(None),
            MasterKey::FileOrCreate(path) if !path.exists() => Ok(None),
            MasterKey::Text(keys) => parse(keys.expose_secret())
                .map(Some)
                .map_err(|cause| format!("the master key: {cause}")),
            MasterKey::File(path) | MasterKey::FileOrCreate(path) => {
                let keys = read_text(path).map_err(|cause| about(path, cause))?;
                parse(&keys).map(Some).map_err(|cause| about(path, cause))
            }
        }
    }
}

fn about(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("the master key file {}: {cause}", path.display())
}

fn new_key() -> Zeroizing<String> {
    Zeroizing::new(hex::encode(rand::random::<[u8; 32]>()) + "\n")
}

fn read_text(path: &Path) -> io::Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::new());
    if File::open(path)?.take(FILE_BYTES).read_to_end(&mut bytes)? as u64 == FILE_BYTES {
        return Err(io::Error::other(format!("it is over the limit of {FILE_BYTES} bytes")));
    }
    text::decode(&bytes).map(Zeroizing::new).map_err(io::Error::other)
}

fn parse(keys: &str) -> Result<Keys, String> {
    let lines = keys.lines().filter(|line| !line.trim_start().starts_with('#'));
    let words =
        lines.flat_map(|line| line.split(',')).map(str::trim).filter(|word| !word.is_empty());
    let mut ciphers = words.enumerate().map(|(index, word)| {
        let bytes = Zeroizing::new(
            hex::decode(word).or_else(|_| BASE64_STANDARD.decode(word)).unwrap_or_default(),
        );
        let key = bytes[..].try_into().map_err(|_| {
            format!(
                "key {} is not 32 bytes in hex or base64; `openssl rand -hex 32` makes one",
                index + 1
            )
        })?;
        Ok::<_, String>(Cipher::new(key))
    });
    let current = ciphers.next().ok_or("it holds no key")??;
    Ok(Keys { current, older: ciphers.collect::<Result<_, _>>()? })
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes `keys` durable under a temporary name before `place` gives them the real one, since a
/// secret must never be sealed under a key that a crash can lose.
fn publish(path: &Path, keys: &str, place: fn(&Path, &Path) -> io::Result<()>) -> io::Result<()> {
    let folder = folder_of(path);
    fs::create_dir_all(folder)?;
    let draft = folder.join(format!(".master-key-{:016x}", rand::random::<u64>()));
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(&draft)?;
    // A rotation by root must leave the file readable by the service that owns it.
    #[cfg(unix)]
    if let Ok(old) = fs::metadata(path) {
        use std::os::unix::fs::{MetadataExt, fchown};
        fchown(&file, Some(old.uid()), Some(old.gid()))?;
        file.set_permissions(old.permissions())?;
    }
    let placed = file
        .write_all(keys.as_bytes())
        .and_then(|()| file.sync_all())
        .and_then(|()| place(&draft, path));
    let _ = fs::remove_file(&draft);
    placed?;
    File::open(folder)?.sync_all()
}
