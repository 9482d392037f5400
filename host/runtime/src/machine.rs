//! What the operating system allows this process.

use std::{
    fs,
    hint::black_box,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

/// Bytes of memory: the least of the machine's, its cgroup's and that of any cgroup above it.
pub(crate) fn memory() -> Option<usize> {
    memory_under(Path::new("/"))
}

/// The limit of `ulimit -v`, in bytes.
pub(crate) fn address_space() -> Option<usize> {
    #[cfg(target_os = "linux")]
    return rustix::process::getrlimit(rustix::process::Resource::As).current?.try_into().ok();
    #[cfg(not(target_os = "linux"))]
    None
}

/// The limit of `ulimit -n`.
pub(crate) fn open_files() -> Option<usize> {
    #[cfg(unix)]
    return rustix::process::getrlimit(rustix::process::Resource::Nofile).current?.try_into().ok();
    #[cfg(not(unix))]
    None
}

/// Makes this thread give way to the others. Only on Linux does a thread have its own niceness.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub(crate) fn lower_priority(niceness: i32) {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::nice(niceness) {
        tracing::debug!(%error, "a thread's priority stays as it was");
    }
}

/// Has the allocator hand back what was just freed, which a quiet process would otherwise keep.
///
/// mimalloc does that when a thread that has used it ends, for what has been free for a second.
pub(crate) fn return_freed_memory() {
    // Without the thread, the memory goes back at the allocator's own pace.
    let _ = thread::Builder::new().name("cubbyhole-purge".to_owned()).spawn(|| {
        drop(black_box(Box::new(0_u8)));
        thread::sleep(Duration::from_millis(1200));
    });
}

fn memory_under(root: &Path) -> Option<usize> {
    let (groups, mounts) = (read(root, "proc/self/cgroup"), read(root, "proc/self/mountinfo"));
    let mut limits = Vec::new();
    for (mount_point, group) in mounts.lines().filter_map(|mount| own_group(mount, &groups)) {
        for level in group.ancestors() {
            let folder = root.join(mount_point.trim_start_matches('/')).join(level);
            // A cgroup of version 2 with no limit says `max`.
            let files = ["memory.max", "memory.high", "memory.limit_in_bytes"];
            limits.extend(files.map(|file| read(&folder, file).trim().parse().ok()));
            // Version 1 also tells of the parents that a container cannot see.
            limits.push(number_after(&read(&folder, "memory.stat"), "hierarchical_memory_limit"));
        }
    }
    let installed = number_after(&read(root, "proc/meminfo"), "MemTotal:");
    limits.push(installed.map(|kibibytes| kibibytes.saturating_mul(1024)));
    limits.into_iter().flatten().min()
}

/// For a line of `mountinfo` that mounts the memory controller: where, and the path from there
/// to this process's cgroup.
fn own_group<'a>(mount: &'a str, groups: &str) -> Option<(&'a str, PathBuf)> {
    let (place, filesystem) = mount.split_once(" - ")?;
    let mut place = place.split(' ').skip(3);
    let (mounted_group, mount_point) = (place.next()?, place.next()?);
    let lists = |list: &str, wanted| list.split(',').any(|item| item == wanted);
    let controller = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => "",
        ["cgroup", _, options] if lists(options, "memory") => "memory",
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        lists(controllers, controller).then_some(Path::new(path))
    })?;
    Some((mount_point, group.strip_prefix(mounted_group).unwrap_or(Path::new("")).to_owned()))
}

fn read(folder: &Path, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(folder.join(file)).unwrap_or_default()).into_owned()
}

fn number_after(text: &str, name: &str) -> Option<usize> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "30 25 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";
    const NO_V1_LIMIT: &str = "9223372036854771712\n";

    fn memory_with(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        write("proc/meminfo", "MemTotal:           8 kB\nMemFree:            1 kB\n");
        write("proc/self/cgroup", groups);
        write("proc/self/mountinfo", mounts);
        files.iter().for_each(|(name, text)| write(&format!("sys/fs/cgroup/{name}"), text));
        memory_under(root.path())
    }

    #[test]
    fn the_lowest_limit_of_a_cgroup_its_parents_and_the_machine_counts() {
        let with = |own, parent| {
            let files =
                [("a/b/memory.max", own), ("a/memory.max", parent), ("other/memory.max", "1")];
            memory_with("0::/a/b\n", V2, &files)
        };
        assert_eq!(with("1000\n", "2000\n"), Some(1000));
        assert_eq!(with("max\n", "2000\n"), Some(2000));
        assert_eq!(with("max\n", "max\n"), Some(8192));
        assert_eq!(with("9000\n", "max\n"), Some(8192));
        assert_eq!(memory_with("0::/\n", V2, &[("memory.max", "500\n")]), Some(500));
        assert_eq!(memory_under(tempfile::tempdir().unwrap().path()), None);
    }

    #[test]
    fn version_one_is_read_on_a_host_and_in_a_container() {
        let groups = "5:cpu,cpuacct:/elsewhere\n4:memory:/docker/1\n0::/\n";
        let mount =
            |group| format!("40 36 0:36 {group} /sys/fs/cgroup/memory rw - cgroup x rw,memory");
        let files = [
            ("memory/docker/1/memory.limit_in_bytes", NO_V1_LIMIT),
            ("memory/docker/memory.limit_in_bytes", "3000\n"),
        ];
        assert_eq!(memory_with(groups, &mount("/"), &files), Some(3000));

        let files = [
            ("memory/memory.limit_in_bytes", NO_V1_LIMIT),
            ("memory/memory.stat", "cache 1\nhierarchical_memory_limit 4000\n"),
        ];
        assert_eq!(memory_with(groups, &mount("/docker/1"), &files), Some(4000));
    }
}
