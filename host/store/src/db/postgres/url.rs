//! A `postgres://` URL, split as libpq splits it. That is not how a browser would: there can be
//! several hosts or none, `+` is a plus, and `#` means nothing.

use cubbyhole_rules::text;
use percent_encoding::percent_decode_str;

use super::parameters::{self, Parameters};

const MALFORMED: &str =
    "the database URL is malformed; special characters in a password need percent-encoding";

/// Reads what follows `postgres://`. No message repeats what may be part of a password.
pub(super) fn parse(url: &str) -> Result<Parameters, String> {
    let (credentials, rest) = split_credentials(url);
    let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = address.split_once('/').unwrap_or((address, ""));
    // A bare `/` ends the password early, and its parts would be shown and sent as other things.
    if database.contains('@') {
        return Err(MALFORMED.into());
    }
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (hosts, ports) = split_hosts(hosts)?;
    let mut parameters = Parameters::default();
    for (name, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ] {
        if !value.is_empty() {
            parameters.set(name, decode(value)?);
        }
    }
    let mut may_be_secret = query.contains('@');
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = match pair.split_once('=') {
            // An encoder of web forms wrote this one, since no setting's name starts with a plus.
            Some((name @ "options", value)) if value.starts_with("-c+") => {
                (name.into(), decode(&value.replace('+', " "))?)
            }
            Some((name, value)) => (decode(name)?, decode(value)?),
            None if may_be_secret => return Err(MALFORMED.into()),
            None => return Err(format!("the URL parameter {} has no value", text::quoted(pair))),
        };
        match (name.as_str(), parameters::known(&name)) {
            (_, Some(name)) => parameters.set(name, value),
            // Older spellings, which libpq still takes.
            ("ssl", _) if value == "true" => parameters.set("sslmode", "require".into()),
            ("requiressl", _) => {
                let mode = if value.starts_with('1') { "require" } else { "prefer" };
                parameters.set("sslmode", mode.into());
            }
            _ if may_be_secret => {
                return Err("the database URL has an unknown parameter, or a password whose \
                            special characters need percent-encoding"
                    .into());
            }
            _ => return Err(text::unknown("URL parameter", &name, parameters::names())),
        }
        may_be_secret |= name.ends_with("password");
    }
    Ok(parameters)
}

fn split_credentials(url: &str) -> (&str, &str) {
    let authority = url.split('/').next().unwrap_or(url);
    let Some((before, after)) = authority.split_once('@') else { return ("", url) };
    // In `host?user=me@example.com` the sign is part of a parameter.
    let first_name = before.split_once('?').and_then(|(_, query)| query.split_once('='));
    if first_name.is_some_and(|(name, _)| parameters::known(name).is_some()) {
        return ("", url);
    }
    // No host has an `@`, so the last one before the parameters ends the password.
    let hosts = after.split('?').next().unwrap_or(after);
    let end = before.len() + hosts.rfind('@').map_or(0, |at| at + 1);
    (&url[..end], &url[end + 1..])
}

/// TenantSemaphore `a:1,[::1]` into the lists `a,::1` and `1,`.
fn split_hosts(list: &str) -> Result<(String, String), String> {
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for entry in list.split(',') {
        let (host, port) = match entry.strip_prefix('[').map(|rest| rest.split_once(']')) {
            None => entry.split_once(':').unwrap_or((entry, "")),
            Some(Some((host, ""))) if !host.is_empty() => (host, ""),
            Some(Some((host, port))) if !host.is_empty() && port.starts_with(':') => {
                (host, &port[1..])
            }
            Some(_) => return Err("an IPv6 host in the database URL is written [::1]:5432".into()),
        };
        hosts.push(host);
        ports.push(port);
    }
    Ok((hosts.join(","), ports.join(",")))
}

fn decode(part: &str) -> Result<String, String> {
    match percent_decode_str(part).decode_utf8() {
        Ok(text) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err("the database URL's percent-encoding must give UTF-8, without %00".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_split_as_libpq_splits_it() {
        for (url, expected) in [
            ("", ""),
            ("app@/db?host=/run/postgresql", "user=app host=/run/postgresql dbname=db"),
            ("%2Frun%2Fpg:5433/a%20b", "host=/run/pg port=5433 dbname=a b"),
            ("a:1,b,[::1]:3/db", "host=a,b,::1 port=1,,3 dbname=db"),
            ("[fe80::1%25eth0]", "host=fe80::1%eth0"),
            (":5433", "port=5433"),
            ("me:a+b#c?d:e@h", "user=me password=a+b#c?d:e host=h"),
            ("me:p@ss@h/db", "user=me password=p@ss host=h dbname=db"),
            ("h?password=a+b%2B", "password=a+b+ host=h"),
            ("h?user=me@example.com", "user=me@example.com host=h"),
            ("me@h?application_name=a@b", "user=me host=h application_name=a@b"),
            ("me@h:1/db?host=i&port=2&dbname=e&user=you&", "user=you host=i port=2 dbname=e"),
            ("h?options=-c+a%3D1+-c+b=%2B2", "host=h options=-c a=1 -c b=+2"),
            ("h?options=-c%20a=+1", "host=h options=-c a=+1"),
            ("h?ssl=true", "host=h sslmode=require"),
            ("h?requiressl=1", "host=h sslmode=require"),
            ("h?sslmode=disable&sslmod%65=require", "host=h sslmode=require"),
        ] {
            let parameters = parse(url).unwrap();
            let names = "user password host port dbname application_name sslmode options";
            let found = names
                .split(' ')
                .filter_map(|name| Some(format!("{name}={}", parameters.text(name)?)));
            assert_eq!(found.collect::<Vec<_>>().join(" "), expected, "{url}");
        }
    }

    #[test]
    fn a_wrong_url_is_refused_without_its_password() {
        for (url, cause) in [
            ("me:a/s3cret@h/db", "percent-encoding"),
            ("me:a@b?s3cret@h/db", "percent-encoding"),
            ("h?password=a&s3cret=b", "percent-encoding"),
            ("h?password=a&s3cret", "percent-encoding"),
            ("me:s3cret%00@h", "%00"),
            ("me:s3cret@[::1", "IPv6"),
            ("h?sslmode", "`sslmode` has no value"),
            ("h?ssl_mode=require&password=s3cret", "did you mean `sslmode`?"),
        ] {
            let refusal = parse(url).err().unwrap();
            assert!(refusal.contains(cause) && !refusal.contains("s3cret"), "{url}: {refusal}");
        }
    }
}
