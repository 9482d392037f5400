//! How the bridge proves who it is, and whom it trusts: logins and TLS files.

use std::{fmt::Display, path::Path};

use async_nats::{
    ConnectOptions, ServerAddr,
    rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use cubbyhole_rules::text::{self, printable};
use percent_encoding::percent_decode_str;
use secrecy::ExposeSecret;

use super::options::{NatsError, NatsOptions, invalid};

/// The servers' addresses with no credentials in them, and options that have the login and TLS.
pub(super) async fn load(
    given: &NatsOptions,
) -> Result<(Vec<ServerAddr>, ConnectOptions), NatsError> {
    let (servers, in_url) = parse_urls(given.url.expose_secret())?;
    let options = match Login::choose(given, in_url)? {
        None => ConnectOptions::new(),
        Some(Login::User(user, password)) => ConnectOptions::with_user_and_password(user, password),
        Some(Login::Token(token)) => ConnectOptions::with_token(token),
        Some(Login::File(path)) => {
            let file = read("credentials", path).await?;
            text::decode(&file)
                .ok()
                .and_then(|file| ConnectOptions::with_credentials(&file).ok())
                .ok_or_else(|| unusable("credentials", path, "it needs a user JWT and a seed"))?
        }
    };
    Ok((servers, with_tls(options, given).await?))
}

/// Has no `Debug`, so that it cannot end up in a log.
#[derive(PartialEq)]
enum Login<'a> {
    User(String, String),
    Token(String),
    File(&'a Path),
}

impl<'a> Login<'a> {
    fn choose(given: &'a NatsOptions, in_url: Option<Self>) -> Result<Option<Self>, NatsError> {
        let user = match (&given.user, &given.password) {
            (Some(user), Some(password)) => {
                Some(Self::User(user.clone(), password.expose_secret().to_owned()))
            }
            (None, None) => None,
            (Some(_), None) => return Err(invalid("the NATS user needs a password")),
            (None, Some(_)) => return Err(invalid("the NATS password needs a user")),
        };
        let token = given.token.as_ref().map(|token| Self::Token(token.expose_secret().to_owned()));
        let file = given.credentials.as_deref().map(Self::File);
        let mut logins = [in_url, user, token, file].into_iter().flatten();
        match (logins.next(), logins.next()) {
            (login, None) => Ok(login),
            _ => Err(invalid(
                "give NATS credentials in one way only: in the URL, as a user and password, \
                 as a token, or as a credentials file",
            )),
        }
    }
}

/// Takes the credentials out of the addresses, which the client logs. No error repeats the text.
fn parse_urls(urls: &str) -> Result<(Vec<ServerAddr>, Option<Login<'static>>), NatsError> {
    let malformed = || {
        invalid(
            "the NATS URL must look like nats://HOST:PORT or tls://HOST:PORT, with commas between \
             several; percent-encode any of , / ? # @ in a password",
        )
    };
    let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let (mut servers, mut login) = (Vec::new(), None);
    for url in urls.split(',') {
        let server: ServerAddr = url.trim().parse().map_err(|_| malformed())?;
        let found = match (server.username(), server.password()) {
            (Some(user), Some(password)) => Some(Login::User(decode(user), decode(password))),
            (Some(token), None) => Some(Login::Token(decode(token))),
            (None, None) => None,
            (None, Some(_)) => return Err(invalid("the password in the NATS URL needs a user")),
        };
        if found.is_some() && login.is_some() && found != login {
            return Err(invalid("the NATS URLs hold different credentials"));
        }
        login = found.or(login);
        let has_host = !server.host().is_empty() && !server.is_websocket();
        let mut url = server.into_inner();
        let has_more =
            !matches!(url.path(), "" | "/") || url.query().is_some() || url.fragment().is_some();
        if !has_host || has_more {
            return Err(malformed());
        }
        url.set_password(None).and_then(|()| url.set_username("")).map_err(|()| malformed())?;
        servers.push(ServerAddr::from_url(url).map_err(|_| malformed())?);
    }
    Ok((servers, login))
}

/// The client reads these files at each connection, so renewed ones are picked up. They are read
/// here too, so that a wrong path stops the start and does not look like an outage.
async fn with_tls(
    mut options: ConnectOptions,
    given: &NatsOptions,
) -> Result<ConnectOptions, NatsError> {
    if let Some(authorities) = &given.tls_ca {
        check_certificates("CA", authorities).await?;
        options = options.add_root_certificates(authorities.clone());
    }
    match (&given.tls_cert, &given.tls_key) {
        (None, None) => Ok(options),
        (Some(certificate), Some(key)) => {
            check_certificates("certificate", certificate).await?;
            PrivateKeyDer::from_pem_slice(&read("key", key).await?)
                .map_err(|_| unusable("key", key, "it holds no PEM private key"))?;
            Ok(options.add_client_certificate(certificate.clone(), key.clone()))
        }
        _ => Err(invalid("a NATS client certificate and its key must be given together")),
    }
}

async fn check_certificates(kind: &str, path: &Path) -> Result<(), NatsError> {
    let file = read(kind, path).await?;
    match CertificateDer::pem_slice_iter(&file).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(()),
        _ => Err(unusable(kind, path, "it holds no PEM certificate")),
    }
}

async fn read(kind: &str, path: &Path) -> Result<Vec<u8>, NatsError> {
    tokio::fs::read(path).await.map_err(|error| unusable(kind, path, error))
}

fn unusable(kind: &str, path: &Path, cause: impl Display) -> NatsError {
    let path = path.to_string_lossy();
    invalid(format!("cannot use the NATS {kind} file {}: {cause}", printable(&path)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_decoded_and_taken_out_of_the_addresses() {
        let (servers, login) = parse_urls("nats://me:p%40ss%2C@a:1, tls://b:2,c").unwrap();
        let addresses: Vec<&str> = servers.iter().map(ServerAddr::as_url_str).collect();
        assert_eq!(addresses, ["nats://a:1", "tls://b:2", "nats://c"]);
        assert!(login == Some(Login::User("me".into(), "p@ss,".into())));
        assert!(parse_urls("nats://t0ken@a").unwrap().1 == Some(Login::Token("t0ken".into())));
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for url in [
            "",
            "http://me:hunter2@a",
            "ws://me:hunter2@a",
            "nats://me:hunter2",
            "nats://me:12/hunter2@a",
            "nats://me:12#hunter2@a",
            "nats://:hunter2@a",
            "nats://me:hunter2@a,nats://me:other@b",
        ] {
            let error = parse_urls(url).err().unwrap_or_else(|| panic!("{url} passed"));
            assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
        }
    }
}
