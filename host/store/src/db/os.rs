//! What only Unix has: users, modes, sockets in folders, and a count of a disk's free blocks.

use std::path::{Path, PathBuf};

pub(super) use system::*;

/// A path in which `~/` stands for the home folder. No shell expands that in a URL.
pub(super) fn expand_home(path: &str) -> Option<PathBuf> {
    match Path::new(path).strip_prefix("~") {
        Ok(rest) => Some(std::env::home_dir()?.join(rest)),
        Err(_) => Some(path.into()),
    }
}

#[cfg(unix)]
mod system {
    use std::{
        fs::{DirBuilder, File, Metadata},
        io,
        os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
        path::Path,
    };

    pub(crate) fn own_user() -> Option<String> {
        uzers::get_effective_username()?.into_string().ok()
    }

    pub(crate) fn is_private(file: &Metadata) -> bool {
        file.permissions().mode() & 0o077 == 0
    }

    pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)
    }

    pub(crate) fn create_private_file(path: &Path) -> io::Result<()> {
        File::options().create(true).append(true).mode(0o600).open(path).map(drop)
    }

    /// What this process may still write on the disk of `path`, if the file system counts it.
    pub(crate) fn free_bytes(path: &Path) -> Option<u64> {
        let disk = rustix::fs::statvfs(path).ok().filter(|disk| disk.f_blocks > 0)?;
        let blocks =
            if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
        Some(blocks.saturating_mul(disk.f_frsize))
    }

    /// Connects to a socket, whose server must run as `peer` if one is named.
    pub(crate) async fn connect_socket(
        path: &str,
        peer: Option<&str>,
    ) -> io::Result<tokio::net::UnixStream> {
        // Linux's abstract names start with a zero byte, which is written `@`.
        let path = path.strip_prefix('@').map_or_else(|| path.into(), |name| format!("\0{name}"));
        let socket = tokio::net::UnixStream::connect(path).await?;
        let Some(peer) = peer else { return Ok(socket) };
        let uid = socket.peer_cred()?.uid();
        match uzers::get_user_by_uid(uid) {
            Some(user) if user.name() == peer => Ok(socket),
            user => {
                let name = user.map_or(uid.to_string(), |user| user.name().display().to_string());
                Err(io::Error::other(format!("`requirepeer` is {peer}, and it runs as {name}")))
            }
        }
    }
}

#[cfg(not(unix))]
mod system {
    use std::{fs, io, path::Path};

    pub(crate) fn own_user() -> Option<String> {
        std::env::var("USERNAME").ok()
    }

    pub(crate) fn is_private(_: &fs::Metadata) -> bool {
        true
    }

    pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    pub(crate) fn create_private_file(path: &Path) -> io::Result<()> {
        fs::File::options().create(true).append(true).open(path).map(drop)
    }

    pub(crate) fn free_bytes(_: &Path) -> Option<u64> {
        None
    }

    pub(crate) async fn connect_socket(
        _: &str,
        _: Option<&str>,
    ) -> io::Result<tokio::net::TcpStream> {
        Err(io::Error::other("this system has no Unix sockets"))
    }
}
