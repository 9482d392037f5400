//! Keeps the passwords in URLs out of errors and logs.

use std::borrow::Cow;

const MASK: &str = "***";
/// How the parameters of a URL that hold a secret end. All that follows the first is masked.
const SECRETS: [&str; 3] = ["password=", "_secret=", "_key="];

/// Masks the credentials of every URL in a message, which may be a line of JSON.
pub fn text(message: &str) -> Cow<'_, str> {
    if !message.contains("://") {
        return Cow::Borrowed(message);
    }
    let mut masked = String::with_capacity(message.len());
    let (mut start, mut escaped) = (0, false);
    for (at, c) in message.char_indices() {
        if c.is_whitespace() || (c == '"' && !escaped) {
            masked.push_str(&word(&message[start..at]));
            masked.push(c);
            start = at + c.len_utf8();
        }
        escaped = c == '\\' && !escaped;
    }
    masked.push_str(&word(&message[start..]));
    Cow::Owned(masked)
}

/// Masks the credentials in one argument, even where they hold characters that a URL forbids.
pub fn word(argument: &str) -> Cow<'_, str> {
    let Some((scheme, rest)) = argument.split_once("://") else { return Cow::Borrowed(argument) };
    // On the web, an `@` in the path is common, and is no sign of a password.
    let is_web = scheme.ends_with("http") || scheme.ends_with("https");
    let searched = if is_web { rest.split('/').next().unwrap_or(rest) } else { rest };
    let first_secret = SECRETS.iter().filter_map(|name| Some((rest.find(name)?, name))).min();
    let (address, password) = match first_secret {
        Some((at, name)) => (&rest[..at], format!("{name}{MASK}")),
        None => (rest, String::new()),
    };
    let masked = match searched[..searched.len().min(address.len())].rfind('@') {
        Some(at) => format!("{scheme}://{MASK}{}{password}", &address[at..]),
        None if address.contains('?') || password.is_empty() => {
            format!("{scheme}://{address}{password}")
        }
        None => format!("{scheme}://{MASK}"),
    };
    Cow::Owned(masked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_masked_and_the_rest_stays() {
        for (given, expected) in [
            ("no postgres://app:hunter2@db/x here", "no postgres://***@db/x here"),
            ("postgres://app:p@ss/w#rd@db/x", "postgres://***@db/x"),
            ("postgres://db/x?user=app&password=a@b", "postgres://db/x?user=app&password=***"),
            (
                "postgres://db?oauth_client_secret=a&password=b",
                "postgres://db?oauth_client_secret=***",
            ),
            ("postgres://db?scram_client_key=a", "postgres://db?scram_client_key=***"),
            ("nats://t0ken@a,nats://t0ken@b", "nats://***@b"),
            (r#"{"u":"nats://a:b\"c@bus","k":"x@y"}"#, r#"{"u":"nats://***@bus","k":"x@y"}"#),
            ("https://example.com/@name", "https://example.com/@name"),
            ("sqlite://data.db and a@b", "sqlite://data.db and a@b"),
        ] {
            assert_eq!(text(given), expected);
        }
        assert_eq!(word("postgres://app:two words@db"), "postgres://***@db");
    }
}
