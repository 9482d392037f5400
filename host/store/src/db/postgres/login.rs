//! Who logs in, and by which methods.

use std::path::PathBuf;

use cubbyhole_rules::text;
use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256},
    },
    message::{backend::Message, frontend},
};
use secrecy::{ExposeSecret, SecretString};
use tokio::task::spawn_blocking;

use super::{
    hosts::Host,
    parameters::Parameters,
    passfile::{self, Account},
    session::Session,
    tls::{Channel, Wish},
};
use crate::db::{DbError, DbResult, os};

/// As `require_auth` names them.
const METHODS: [&str; 7] = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

pub(super) struct Login {
    user: String,
    database: String,
    password: Option<SecretString>,
    passfile: Option<PathBuf>,
    application: String,
    options: Option<String>,
    methods: Vec<&'static str>,
    channel_binding: Wish,
}

impl Login {
    pub(super) fn new(parameters: &Parameters) -> Result<Self, String> {
        let owned = |name| parameters.text(name).map(str::to_owned);
        let user = owned("user").or_else(os::own_user).ok_or("the database URL needs a user")?;
        let wishes =
            [("disable", Wish::Never), ("prefer", Wish::IfPossible), ("require", Wish::Always)];
        Ok(Self {
            database: owned("dbname").unwrap_or_else(|| user.clone()),
            user,
            password: owned("password").map(Into::into),
            passfile: os::expand_home(parameters.text("passfile").unwrap_or("~/.pgpass")),
            application: owned("application_name")
                .or_else(|| owned("fallback_application_name"))
                .unwrap_or_else(|| "cubbyhole".into()),
            options: owned("options"),
            methods: allowed_methods(parameters)?,
            channel_binding: parameters
                .choice("channel_binding", &wishes)?
                .unwrap_or(Wish::IfPossible),
        })
    }

    /// Returns the session, and the process ID that the server gave for it.
    pub(super) async fn start(&self, channel: Channel, host: &Host) -> DbResult<(Session, i32)> {
        if self.channel_binding == Wish::Always && !channel.is_encrypted {
            return Err(DbError::declined(
                "`channel_binding` is required, and the connection has no TLS",
            ));
        }
        let mut session = Session::new(channel.stream);
        let mut startup = vec![
            ("user", self.user.as_str()),
            ("database", &self.database),
            ("application_name", &self.application),
            ("client_encoding", "UTF8"),
        ];
        startup.extend(self.options.as_deref().map(|options| ("options", options)));
        match session.exchange(|out| frontend::startup_message(startup, out)).await? {
            Message::AuthenticationOk => self.allow("none")?,
            challenge => {
                let answer = self.answer(&mut session, challenge, channel.binding, host).await?;
                let Message::AuthenticationOk = answer else { return Err(out_of_turn()) };
            }
        }
        let mut process = 0;
        loop {
            match session.next_message().await? {
                Message::BackendKeyData(key) => process = key.process_id(),
                Message::ReadyForQuery(_) => return Ok((session, process)),
                _ => return Err(out_of_turn()),
            }
        }
    }

    /// Returns the server's verdict. Nothing of the password is sent by a method that is ruled out.
    async fn answer(
        &self,
        session: &mut Session,
        challenge: Message,
        binding: Option<Vec<u8>>,
        host: &Host,
    ) -> DbResult<Message> {
        let response = match challenge {
            Message::AuthenticationCleartextPassword => {
                self.allow("password")?;
                self.password(host).await?
            }
            Message::AuthenticationMd5Password(challenge) => {
                self.allow("md5")?;
                md5_hash(self.user.as_bytes(), &self.password(host).await?, challenge.salt()).into()
            }
            Message::AuthenticationSasl(offer) => {
                let offered: Vec<&str> = offer.mechanisms().collect()?;
                let (mechanism, binding) = self.choose_mechanism(&offered, binding)?;
                let scram = ScramSha256::new(&self.password(host).await?, binding);
                return prove(session, mechanism, scram).await;
            }
            Message::AuthenticationGss | Message::AuthenticationSspi => {
                return Err(DbError::declined(
                    "the server asks for GSSAPI or SSPI, which Cubbyhole lacks",
                ));
            }
            _ => return Err(out_of_turn()),
        };
        session.exchange(|out| frontend::password_message(&response, out)).await
    }

    fn allow(&self, method: &str) -> DbResult<()> {
        let objector = if !self.methods.contains(&method) {
            "require_auth"
        } else if self.channel_binding == Wish::Always && method != "scram-sha-256" {
            "channel_binding"
        } else {
            return Ok(());
        };
        Err(DbError::declined(format!(
            "the server's login method is `{method}`, which `{objector}` rules out"
        )))
    }

    fn choose_mechanism(
        &self,
        offered: &[&str],
        binding: Option<Vec<u8>>,
    ) -> DbResult<(&'static str, ChannelBinding)> {
        self.allow("scram-sha-256")?;
        match binding.filter(|_| self.channel_binding != Wish::Never) {
            Some(binding) if offered.contains(&SCRAM_SHA_256_PLUS) => {
                Ok((SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(binding)))
            }
            _ if self.channel_binding == Wish::Always => Err(DbError::declined(
                "`channel_binding` is required, and the server does not offer it",
            )),
            _ if !offered.contains(&SCRAM_SHA_256) => Err(DbError::declined(
                "the server asks for OAuth or another method that Cubbyhole lacks",
            )),
            // This tells a server that did offer binding that someone has removed the offer.
            Some(_) => Ok((SCRAM_SHA_256, ChannelBinding::unrequested())),
            None => Ok((SCRAM_SHA_256, ChannelBinding::unsupported())),
        }
    }

    /// The file is read at each login, so a password can be changed under a running process.
    async fn password(&self, host: &Host) -> DbResult<Vec<u8>> {
        if let Some(password) = &self.password {
            return Ok(password.expose_secret().into());
        }
        let (names, port) = (host.names_in_passfile().map(str::to_owned), host.port);
        let (file, database, user) =
            (self.passfile.clone(), self.database.clone(), self.user.clone());
        let found = spawn_blocking(move || {
            let host = [names[0].as_str(), &names[1]];
            let account = Account { host, port, database: &database, user: &user };
            passfile::look_up(&file.ok_or("there is no home folder for .pgpass")?, &account)
        });
        found.await.map_err(DbError::declined)?.map_err(|cause| {
            let cause = text::printable(&cause);
            DbError::declined(format!(
                "the server asks for a password: none was given, and {cause}"
            ))
        })
    }
}

/// SCRAM, in which the server must prove that it knows the password too.
async fn prove(
    session: &mut Session,
    mechanism: &str,
    mut scram: ScramSha256,
) -> DbResult<Message> {
    let first = |out: &mut _| frontend::sasl_initial_response(mechanism, scram.message(), out);
    let Message::AuthenticationSaslContinue(salt) = session.exchange(first).await? else {
        return Err(out_of_turn());
    };
    // The server chooses how many rounds of hashing this takes.
    let hashed = spawn_blocking(move || scram.update(salt.data()).map(|()| scram));
    let mut scram = hashed.await.map_err(DbError::declined)??;
    let proof = |out: &mut _| frontend::sasl_response(scram.message(), out);
    let Message::AuthenticationSaslFinal(signature) = session.exchange(proof).await? else {
        return Err(out_of_turn());
    };
    scram.finish(signature.data())?;
    session.next_message().await
}

fn allowed_methods(parameters: &Parameters) -> Result<Vec<&'static str>, String> {
    let list = parameters.list("require_auth");
    let are_ruled_out = list.first().is_none_or(|first| first.starts_with('!'));
    let bare = |entry: &&str| {
        let name = if are_ruled_out { entry.strip_prefix('!')? } else { entry };
        METHODS.into_iter().find(|method| *method == name)
    };
    let listed = list.iter().map(bare).collect::<Option<Vec<_>>>().ok_or_else(|| {
        let (named, methods) = (parameters.named("require_auth"), METHODS.join(", "));
        format!("{named} must list some of {methods}, either all or none of them after a `!`")
    })?;
    Ok(METHODS.into_iter().filter(|method| listed.contains(method) != are_ruled_out).collect())
}

fn out_of_turn() -> DbError {
    DbError::declined("the server broke off the login with a message that is out of turn")
}
