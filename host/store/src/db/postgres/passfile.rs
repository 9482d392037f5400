//! Passwords from a file of `host:port:database:user:password` lines, such as `~/.pgpass`.

use std::{fs, path::Path};

use crate::db::os;

/// What a line's first four fields must match. The host may go by either name.
pub(super) struct Account<'a> {
    pub(super) host: [&'a str; 2],
    pub(super) port: u16,
    pub(super) database: &'a str,
    pub(super) user: &'a str,
}

/// The password, or why the file gives none. Nothing of the file is ever shown.
pub(super) fn look_up(file: &Path, account: &Account<'_>) -> Result<Vec<u8>, String> {
    let place = file.display();
    let unreadable = |cause| format!("{place} cannot be read: {cause}");
    let metadata = fs::metadata(file).map_err(unreadable)?;
    if !metadata.is_file() {
        return Err(format!("{place} is not a plain file"));
    }
    if !os::is_private(&metadata) {
        return Err(format!("{place} is not used, since others have access to it: `chmod 600` it"));
    }
    find(&fs::read(file).map_err(unreadable)?, account)
        .ok_or_else(|| format!("{place} has no line for this host, port, database and user"))
}

fn find(content: &[u8], account: &Account<'_>) -> Option<Vec<u8>> {
    let port = account.port.to_string();
    let wanted: [&[&str]; 4] = [&account.host, &[&port], &[account.database], &[account.user]];
    let lines = content.split(|byte| *byte == b'\n').filter(|line| !line.starts_with(b"#"));
    lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line)).find_map(|mut rest| {
        for names in wanted {
            let is_wildcard = rest.starts_with(b"*:");
            let (field, after) = next_field(rest);
            rest = after
                .filter(|_| is_wildcard || names.iter().any(|name| name.as_bytes() == field))?;
        }
        Some(next_field(rest).0)
    })
}

/// The text up to a colon that no backslash escapes, and what follows the colon if there is one.
fn next_field(line: &[u8]) -> (Vec<u8>, Option<&[u8]>) {
    let (mut field, mut bytes) = (Vec::new(), line.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => return (field, Some(bytes.as_slice())),
            b'\\' => field.push(*bytes.next().unwrap_or(byte)),
            _ => field.push(*byte),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_whole_line_that_matches_gives_the_password() {
        let account =
            Account { host: ["::1", "localhost"], port: 5432, database: "db", user: "me" };
        for (content, expected) in [
            ("*:*:*:*:a\n*:*:*:*:b", Some("a")),
            ("#*:*:*:*:a\n*:*:me:broken\n\n\\:\\:1:5432:db:me:b\r\n", Some("b")),
            ("localhost:*:*:me:a\\:b\\\\ :c", Some("a:b\\ ")),
            ("*:5433:*:*:a\n*:*:d:*:b\n*:*:*:you:c\n\\*:*:*:*:d\n*:*:*:me", None),
        ] {
            assert_eq!(find(content.as_bytes(), &account).as_deref(), expected.map(str::as_bytes));
        }
    }
}
