//! libpq's connection parameters: what becomes of each, and where its value comes from.

use std::{collections::BTreeMap, env, fs, path::PathBuf};

use cubbyhole_rules::text;

use Treatment::{Honoured, Ignored, Refused};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Treatment {
    Honoured,
    /// It protects nothing, and has no bearing on what Cubbyhole does.
    Ignored,
    /// With the reason.
    Refused(&'static str),
}

const NO_OAUTH: Treatment = Refused("Cubbyhole cannot log in with OAuth");
const NO_SCRAM_KEYS: Treatment = Refused("give the password instead");

/// Those of Postgres 18, with their variables, and one of our own. `docs/database.md` repeats it.
const PARAMETERS: [(&str, &str, Treatment); 51] = [
    ("host", "PGHOST", Honoured),
    ("hostaddr", "PGHOSTADDR", Honoured),
    ("port", "PGPORT", Honoured),
    ("dbname", "PGDATABASE", Honoured),
    ("user", "PGUSER", Honoured),
    ("password", "PGPASSWORD", Honoured),
    ("passfile", "PGPASSFILE", Honoured),
    ("service", "PGSERVICE", Honoured),
    ("options", "PGOPTIONS", Honoured),
    ("application_name", "PGAPPNAME", Honoured),
    ("fallback_application_name", "", Honoured),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Honoured),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Honoured),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS", Honoured),
    ("keepalives", "", Honoured),
    ("keepalives_idle", "", Honoured),
    ("keepalives_interval", "", Honoured),
    ("keepalives_count", "", Honoured),
    ("tcp_user_timeout", "", Honoured),
    ("require_auth", "PGREQUIREAUTH", Honoured),
    ("channel_binding", "PGCHANNELBINDING", Honoured),
    ("requirepeer", "PGREQUIREPEER", Honoured),
    ("sslmode", "PGSSLMODE", Honoured),
    ("sslrootcert", "PGSSLROOTCERT", Honoured),
    ("sslcrl", "PGSSLCRL", Honoured),
    ("sslcrldir", "PGSSLCRLDIR", Honoured),
    ("sslcert", "PGSSLCERT", Honoured),
    ("sslkey", "PGSSLKEY", Honoured),
    ("sslcertmode", "PGSSLCERTMODE", Honoured),
    ("sslsni", "PGSSLSNI", Honoured),
    ("sslnegotiation", "PGSSLNEGOTIATION", Honoured),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", Honoured),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", Honoured),
    ("gssencmode", "PGGSSENCMODE", Honoured),
    ("min_protocol_version", "PGMINPROTOCOLVERSION", Honoured),
    ("max_protocol_version", "PGMAXPROTOCOLVERSION", Honoured),
    ("replication", "", Honoured),
    ("pgbouncer", "", Honoured),
    ("client_encoding", "PGCLIENTENCODING", Ignored),
    ("sslcompression", "PGSSLCOMPRESSION", Ignored),
    ("krbsrvname", "PGKRBSRVNAME", Ignored),
    ("gsslib", "PGGSSLIB", Ignored),
    ("gssdelegation", "PGGSSDELEGATION", Ignored),
    ("sslpassword", "", Refused("decrypt the key with `openssl pkey`, and keep it private")),
    ("sslkeylogfile", "", Refused("Cubbyhole writes no session keys")),
    ("scram_client_key", "", NO_SCRAM_KEYS),
    ("scram_server_key", "", NO_SCRAM_KEYS),
    ("oauth_issuer", "", NO_OAUTH),
    ("oauth_client_id", "", NO_OAUTH),
    ("oauth_client_secret", "", NO_OAUTH),
    ("oauth_scope", "", NO_OAUTH),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    PARAMETERS.iter().map(|(name, ..)| *name)
}

pub(super) fn known(name: &str) -> Option<&'static str> {
    names().find(|known| *known == name)
}

/// Values by name, each with the variable that gave it, if one did. It holds a password.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<&'static str, (String, Option<&'static str>)>);

impl Parameters {
    pub(super) fn set(&mut self, name: &'static str, value: String) {
        self.0.insert(name, (value, None));
    }

    /// Fills in what the URL left out, first from its service and then from the variables.
    pub(super) fn complete(mut self) -> Result<Self, String> {
        let service = match self.0.get("service") {
            Some((service, _)) => Some(service.clone()),
            None => variable("PGSERVICE")?,
        };
        if let Some(service) = service.filter(|service| !service.is_empty()) {
            self.add_service(&service)?;
        }
        for (name, source, treatment) in PARAMETERS {
            if !source.is_empty()
                && let Some(value) = variable(source)?
            {
                self.0.entry(name).or_insert((value, Some(source)));
            }
            if let (Refused(reason), Some(_)) = (treatment, self.text(name)) {
                return Err(format!("{} is not supported: {reason}", self.named(name)));
            }
        }
        if variable("PGREQUIRESSL")?.is_some_and(|value| value.starts_with('1')) {
            self.0.entry("sslmode").or_insert(("require".into(), Some("PGREQUIRESSL")));
        }
        Ok(self)
    }

    fn add_service(&mut self, service: &str) -> Result<(), String> {
        let own = variable("PGSERVICEFILE")?.map(PathBuf::from);
        let shared = variable("PGSYSCONFDIR")?.unwrap_or_else(|| "/etc/postgresql-common".into());
        let shared = Some(PathBuf::from(shared).join("pg_service.conf"));
        let in_home = env::home_dir().map(|home| home.join(".pg_service.conf"));
        let own = own.or(in_home.filter(|file| file.exists()));
        for file in own.into_iter().chain(shared.filter(|file| file.exists())) {
            let place = text::printable(&file.to_string_lossy()).into_owned();
            let content = fs::read_to_string(&file)
                .map_err(|cause| format!("cannot read the service file {place}: {cause}"))?;
            let heading = format!("[{service}]");
            let lines = content.lines().map(str::trim).zip(1..);
            let mut lines = lines.skip_while(|(line, _)| !line.starts_with(&heading));
            if lines.next().is_none() {
                continue;
            }
            let section = lines.take_while(|(line, _)| !line.starts_with('['));
            for (line, number) in
                section.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
            {
                let pair =
                    line.split_once('=').and_then(|(name, value)| Some((known(name)?, value)));
                let (name, value) =
                    pair.filter(|(name, _)| *name != "service").ok_or_else(|| {
                        format!(
                            "line {number} of {place} is not a connection parameter's `name=value`"
                        )
                    })?;
                self.0.entry(name).or_insert((value.into(), None));
            }
            return Ok(());
        }
        Err(format!("no service file has the service {}", text::quoted(service)))
    }

    /// A value that is given and not empty.
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|(value, _)| value.as_str()).filter(|value| !value.is_empty())
    }

    /// The entries of a list, of which any may be empty.
    pub(super) fn list(&self, name: &str) -> Vec<&str> {
        self.text(name).map_or_else(Vec::new, |list| list.split(',').collect())
    }

    /// The meaning of a value that must be one of a few words. Even an empty one is wrong.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let Some((value, _)) = self.0.get(name) else { return Ok(None) };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value)) {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                let (named, value) = (self.named(name), text::quoted(value));
                Err(format!("{named} cannot be {value}; Cubbyhole takes {}", words.join(", ")))
            }
        }
    }

    /// A whole number, where zero or less stands for the default.
    pub(super) fn positive(&self, name: &str) -> Result<Option<u32>, String> {
        let Some(value) = self.text(name) else { return Ok(None) };
        let number: i32 = value
            .trim()
            .parse()
            .map_err(|_| format!("{} must be a whole number", self.named(name)))?;
        Ok(u32::try_from(number).ok().filter(|number| *number > 0))
    }

    /// A parameter for a message, with the variable that the operator may not know is set.
    pub(super) fn named(&self, name: &str) -> String {
        match self.0.get(name) {
            Some((_, Some(source))) => format!("`{name}` (from {source})"),
            _ => format!("`{name}`"),
        }
    }
}

/// Empty counts as unset.
fn variable(name: &str) -> Result<Option<String>, String> {
    let value = env::var_os(name).filter(|value| !value.is_empty());
    value.map(|value| value.into_string().map_err(|_| format!("{name} is not UTF-8"))).transpose()
}

#[cfg(test)]
mod tests {
    use super::{super::Servers, *};

    #[test]
    fn the_manual_has_each_parameter_with_its_variable_and_treatment() {
        let page = cubbyhole_testkit::repository().join("docs/database.md");
        let page = fs::read_to_string(page).unwrap();
        let table = page.lines().skip_while(|line| !line.starts_with("| parameter |")).skip(2);
        let mut listed = Vec::new();
        for row in table.take_while(|line| line.starts_with('|')) {
            let cells: Vec<_> = row.split('|').map(str::trim).collect();
            let mut variables = cells[2].split('`').skip(1).step_by(2);
            for name in cells[1].split('`').skip(1).step_by(2) {
                listed.push((name, variables.next().unwrap_or(""), cells[3]));
            }
        }
        let expected = PARAMETERS.map(|(name, variable, treatment)| match treatment {
            Honoured => (name, variable, "honoured"),
            Ignored => (name, variable, "ignored"),
            Refused(_) => (name, variable, "refused"),
        });
        assert_eq!(listed, expected);
    }

    /// An honoured parameter that nothing reads would take any value.
    #[test]
    fn nonsense_is_refused_by_name_unless_the_parameter_is_ignored_or_free_text() {
        let free = "host dbname user password passfile options application_name \
                    fallback_application_name pgbouncer";
        for (name, _, treatment) in PARAMETERS {
            let refusal = Servers::new(&format!("me@db.invalid?{name}=nonsense")).err();
            if treatment == Ignored || free.split(' ').any(|free| free == name) {
                assert_eq!(refusal, None);
            } else {
                assert!(
                    refusal.as_ref().is_some_and(|said| said.contains(name)),
                    "{name}: {refusal:?}"
                );
            }
        }
    }
}
