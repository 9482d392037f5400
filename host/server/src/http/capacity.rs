//! How many connections fit in the process's limit on open files.

const ADMIN_CONNECTIONS: usize = 256;
const REFUSALS: usize = 256;
/// A third of the files, and at least this many, are left to the database, compiled components
/// and guests' outbound requests.
const FEWEST_OTHER_FILES: usize = 48;
const ADMIN_SPARE_FILES: usize = 4;

/// The files that one listener may hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capacity {
    pub(crate) connections: usize,
    /// Connections past the limit that may be getting a 503 at once. Any more are just closed.
    pub(crate) refusals: usize,
    /// File descriptors in reserve, so that it can accept even when the process has run out.
    pub(crate) spare_files: usize,
}

impl Capacity {
    /// For the public listener, which wants this many connections.
    pub(crate) fn public(wanted: usize, files: usize) -> Self {
        let admin = Self::admin(files);
        let taken = (files / 3).max(FEWEST_OTHER_FILES)
            + admin.connections
            + admin.spare_files
            + 2 * admin.refusals;
        let connections = wanted.min(files.saturating_sub(taken)).max(1);
        Self { connections, refusals: admin.refusals, spare_files: 0 }
    }

    pub(crate) fn admin(files: usize) -> Self {
        Self {
            connections: (files / 16).clamp(1, ADMIN_CONNECTIONS),
            refusals: (files / 32).clamp(1, REFUSALS),
            spare_files: ADMIN_SPARE_FILES,
        }
    }
}

/// How many files this process may have open.
pub(crate) fn file_limit() -> usize {
    #[cfg(unix)]
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        return limit.try_into().unwrap_or(usize::MAX);
    }
    usize::MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_listeners_leave_files_for_the_rest_under_any_limit() {
        let held = |of: Capacity| of.connections + of.refusals + of.spare_files;
        for files in 64..20_000 {
            let both = held(Capacity::public(usize::MAX, files)) + held(Capacity::admin(files));
            assert!(files - both >= (files / 3).max(48), "{both} of {files}");
        }
        assert_eq!(Capacity::public(4096, 8192).connections, 4096);
        assert_eq!(Capacity::public(60_000, usize::MAX).connections, 60_000);
    }
}
