//! `secrets`: an install's secrets, and the master key that seals them.

use std::{
    io::{self, IsTerminal},
    path::Path,
};

use anyhow::{Context as _, Result, bail};
use clap::Subcommand;
use cubbyhole_rules::{
    limits,
    text::{self, quoted},
};
use cubbyhole_server::views::SecretName;
use cubbyhole_store::MasterKey;

use super::{Target, report_deletion};
use crate::{
    context::Context,
    failure::{hinted, usage},
    input, output,
    table::Table,
    units,
};

#[derive(Subcommand)]
pub enum Command {
    /// Set a secret, from standard input or a prompt
    Set {
        #[command(flatten)]
        target: Target,
        /// The secret's name
        #[arg(allow_negative_numbers = true)]
        name: String,
        /// Keep every byte of the input, such as its last newline
        #[arg(long)]
        raw: bool,
        /// Catches a secret given by mistake, which clap's own error would repeat.
        #[arg(hide = true, allow_hyphen_values = true)]
        mistaken: Vec<std::ffi::OsString>,
    },
    /// List the names of the secrets
    List(Target),
    /// Delete a secret
    Delete {
        #[command(flatten)]
        target: Target,
        /// The secret's name
        #[arg(allow_negative_numbers = true)]
        name: String,
    },
    /// Seal all secrets under a new master key; safe to interrupt and to run again
    #[command(after_help = "\
With a key file, a new key is added to it. With CUBBYHOLE_MASTER_KEY, first give every runner
OLD,NEW, then NEW,OLD, and run this with NEW,OLD.")]
    Rotate,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Set { target, name, raw, mistaken } => {
                if !mistaken.is_empty() || name.contains('=') {
                    let error = usage("a secret is never an argument, which others could see");
                    let hint = "leave it out to be asked, or pipe it in: \
                                cubbyhole secrets set INSTALL NAME < FILE";
                    return Err(hinted(error, hint));
                }
                context.require_master_key()?;
                let scope = context.scope(&target.install).await?;
                scope.set_secret(&name, &read(&name, raw)?).await?;
                let text = format!("Set secret {}.", quoted(&name));
                context.report(&SecretName { name }, text)
            }
            Self::List(target) => {
                let names = context.scope(&target.install).await?.secret_names().await?;
                if context.global.json {
                    let secrets = names.into_iter().map(|name| SecretName { name });
                    return output::json(&secrets.collect::<Vec<_>>());
                }
                let mut table = Table::new(&["NAME"]);
                names.iter().for_each(|name| table.row([name]));
                table.print_or("This install has no secrets.")
            }
            Self::Delete { target, name } => {
                let deleted = context.scope(&target.install).await?.delete_secret(&name).await?;
                report_deletion(context, &format!("secret {}", quoted(&name)), deleted)
            }
            Self::Rotate => rotate(context).await,
        }
    }
}

fn read(name: &str, raw: bool) -> Result<Vec<u8>> {
    let secret = if io::stdin().is_terminal() {
        let prompt = format!("Value of {} (not shown): ", quoted(name));
        input::ask_hidden(&prompt).context("cannot ask on the terminal")?.into_bytes()
    } else {
        let bytes = input::read_encoded(Path::new("-"), "secret", limits::VALUE_BYTES)?;
        if raw { bytes } else { as_typed(bytes) }
    };
    if secret.is_empty() {
        bail!("the secret is empty, so nothing was set");
    }
    Ok(secret)
}

/// Takes off what `echo` and editors add to text: a byte-order mark, UTF-16, and the end of a
/// single line. Text of several lines, such as a PEM key, needs its last newline.
fn as_typed(bytes: Vec<u8>) -> Vec<u8> {
    let is_text = |text: &String| text.chars().all(|c| c.is_whitespace() || !c.is_control());
    let is_marked = bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]);
    // Random bytes can pass for UTF-16, but hardly for ASCII in UTF-16.
    let is_utf8 = str::from_utf8(&bytes).is_ok() && !bytes.contains(&0);
    let is_sure = |text: &String| is_utf8 || (is_marked && text.is_ascii());
    let Some(text) = text::decode(&bytes).ok().filter(is_text).filter(is_sure) else {
        return bytes;
    };
    let line = text.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
    line.filter(|line| !line.contains('\n')).unwrap_or(&text).into()
}

async fn rotate(context: &Context) -> Result<()> {
    context.require_master_key()?;
    let rotation = context.store().await?.rotate_master_key().await?;
    let key = if rotation.new_key { "a new master key" } else { "the first master key" };
    let resealed = units::count(rotation.resealed, "secret");
    context.report(&rotation, format!("Sealed {resealed} again, under {key}."))?;
    context.suggest(match context.master_key()? {
        MasterKey::Text(_) => "keep the old key for as long as you keep backups made under it",
        _ => "back up the key file, and copy it to every runner that has its own",
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_an_editor_adds_is_taken_off() {
        let cases: [(&[u8], &[u8]); 7] = [
            (b"key\n", b"key"),
            (b"\xef\xbb\xbf key \r\n", b" key "),
            (b"\xff\xfek\0\r\0\n\0", b"k"),
            (b"one\ntwo\n", b"one\ntwo\n"),
            (b"\x80binary\n", b"\x80binary\n"),
            (b"k\0\x93\x4e\n\0", b"k\0\x93\x4e\n\0"),
            (b"\xff\xfe\x93\x4e", b"\xff\xfe\x93\x4e"),
        ];
        for (given, expected) in cases {
            assert_eq!(as_typed(given.to_vec()), expected);
        }
    }
}
