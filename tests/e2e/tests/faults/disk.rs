//! A small file system, where one can be mounted.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

/// A tmpfs over a folder. A shell unmounts it when its input closes, so also if the test is killed.
pub struct Tmpfs {
    folder: PathBuf,
    keeper: Child,
}

impl Tmpfs {
    /// Mounting needs root, and many containers refuse it.
    pub fn mount(folder: &Path) -> Option<Self> {
        let script = r#"mount -t tmpfs -o size=64m,mode=700 tmpfs "$1" || exit
                        echo mounted; read -r _; umount -l "$1""#;
        let mut shell = Command::new("sh");
        shell.args(["-c", script, "keeper"]).arg(folder).process_group(0);
        let keeper = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut disk = Self { folder: folder.to_owned(), keeper };
        let said = BufReader::new(disk.keeper.stdout.take().unwrap()).lines().next();
        said.is_some().then_some(disk)
    }

    /// Takes all the room that is left.
    pub fn fill(&self) {
        let mut ballast = File::create(self.folder.join("ballast")).unwrap();
        let error = io::copy(&mut io::repeat(1), &mut ballast).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    pub fn free(&self) {
        fs::remove_file(self.folder.join("ballast")).unwrap();
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        drop(self.keeper.stdin.take());
        let _ = self.keeper.wait();
    }
}
