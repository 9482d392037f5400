//! Where the guests and tools are.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the kit is in tests/kit")
}

/// The folder of an example extension, which holds its `cubbyhole.toml`.
pub fn example(name: &str) -> PathBuf {
    repository().join("example-extensions").join(name)
}

/// A component that `scripts/build-guests` built.
#[track_caller]
pub fn guest(name: &str) -> PathBuf {
    let path = repository().join(format!("target/guests/{name}.wasm"));
    assert!(path.is_file(), "the guest {name} is not built: run `scripts/build-guests {name}`");
    path
}

/// [`guest`] as text, for a command line.
#[track_caller]
pub fn guest_arg(name: &str) -> String {
    guest(name).display().to_string()
}

/// A `PATH` with the tools of `scripts/setup` first.
pub fn tools_path() -> OsString {
    let tools = repository().join("target/tools");
    let pinned = [tools.join("python/bin"), tools.join("node_modules/.bin")];
    let inherited = env::var_os("PATH").unwrap_or_default();
    let servers = [PathBuf::from("/usr/sbin")];
    env::join_paths(pinned.into_iter().chain(env::split_paths(&inherited)).chain(servers))
        .expect("the checkout's path has no colon")
}

/// A program that `scripts/setup` installs, such as `python`, `node` or `pgbouncer`.
#[track_caller]
pub fn tool(name: &str) -> PathBuf {
    match find_tool(name) {
        Some(path) => path,
        None => panic!("{name} is not installed: run `scripts/setup`"),
    }
}

pub(crate) fn find_tool(name: &str) -> Option<PathBuf> {
    env::split_paths(&tools_path()).map(|folder| folder.join(name)).find(|path| path.is_file())
}
