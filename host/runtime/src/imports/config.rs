//! `wasi:config`, over the install's settings.

use cubbyhole_rules::{Error, ErrorCase};
use wasmtime::component::Linker;

use super::{Data, wasi::config::store as wit};
use crate::Guest;

/// wasmCloud's and Spin's SDKs import the same functions under these versions.
const EARLIER_VERSIONS: [&str; 2] = ["0.2.0-draft", "0.2.0-draft-2024-09-27"];

pub(super) fn define_earlier_versions(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    EARLIER_VERSIONS.iter().try_for_each(|version| {
        let mut interface = linker.instance(&format!("wasi:config/store@{version}"))?;
        wit::add_to_linker_instance::<_, Data>(&mut interface, |guest| guest)
    })
}

impl wit::Host for Guest {
    async fn get(&mut self, key: String) -> Result<Option<String>, wit::Error> {
        match self.scope().setting(&key).await {
            // Guests of `wasi:config` ask for optional keys, so an undeclared one is only absent.
            Err(Error::Invalid(_)) => Ok(None),
            found => Ok(found?.map(unquoted)),
        }
    }

    async fn get_all(&mut self) -> Result<Vec<(String, String)>, wit::Error> {
        let settings = self.scope().settings().await?.into_iter();
        Ok(settings.filter_map(|setting| Some((setting.name, unquoted(setting.value?)))).collect())
    }
}

fn unquoted(json: String) -> String {
    serde_json::from_str(&json).unwrap_or(json)
}

impl From<Error> for wit::Error {
    fn from(error: Error) -> Self {
        match error.case() {
            ErrorCase::Unavailable => Self::Io(error.to_string()),
            ErrorCase::Invalid(_)
            | ErrorCase::TooLarge { .. }
            | ErrorCase::QuotaExceeded(_)
            | ErrorCase::RateLimited { .. }
            | ErrorCase::NotGranted(_)
            | ErrorCase::Archived
            | ErrorCase::Removed
            | ErrorCase::OutcomeUnknown
            | ErrorCase::Internal { .. } => Self::Upstream(error.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_error_keeps_its_message_and_only_an_outage_is_io() {
        for error in Error::samples() {
            let reported = match wit::Error::from(error.clone()) {
                wit::Error::Io(message) => (true, message),
                wit::Error::Upstream(message) => (false, message),
            };
            assert_eq!(reported, (error == Error::Unavailable, error.to_string()));
        }
    }
}
