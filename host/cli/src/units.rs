//! Times, sizes, counts and addresses, as people type and read them.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    time::Duration,
};

use cubbyhole_rules::{Amount, Timestamp};
use indicatif::{BinaryBytes, HumanCount};

const SIZE_UNITS: [(&str, u64); 9] = [
    ("b", 1),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("tb", 1_000_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
    ("tib", 1 << 40),
];
const TIME_UNITS: [(&str, u64); 5] =
    [("ms", 1), ("s", 1_000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
/// Longer times would overflow the clocks that they are added to.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A number and a unit, such as `1.5GiB`, as a whole number of the smallest unit.
fn scaled(text: &str, units: &[(&str, u64)], bare: &str) -> Option<u64> {
    let text = text.trim().to_lowercase().replace('_', "");
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = Some(&text[number.len()..]).filter(|unit| !unit.is_empty()).unwrap_or(bare);
    let (_, factor) = units.iter().find(|(name, _)| *name == unit)?;
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let product = digits.checked_mul(u128::from(*factor))?;
    product.is_multiple_of(divisor).then(|| (product / divisor).try_into().ok())?
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    scaled(text, &SIZE_UNITS, "b")
        .ok_or_else(|| "give a whole number of bytes, or a size such as 64KiB or 1.5GB".to_owned())
}

/// A size that must fit in memory, and is not zero.
pub fn parse_memory(text: &str) -> Result<usize, String> {
    let size = usize::try_from(parse_size(text)?).ok().filter(|size| *size > 0);
    size.ok_or_else(|| "the size must be above zero, and fit in memory".to_owned())
}

pub fn parse_memory_or_zero(text: &str) -> Result<usize, String> {
    usize::try_from(parse_size(text)?).map_err(|_| "the size must fit in memory".to_owned())
}

pub fn parse_time_or_zero(text: &str) -> Result<Duration, String> {
    let time = scaled(text, &TIME_UNITS, "s").map(Duration::from_millis);
    time.filter(|time| *time <= LONGEST).ok_or_else(|| {
        "give seconds, or a time such as 500ms, 30s, 5m, 12h or 7d, up to 100 years".to_owned()
    })
}

pub fn parse_time(text: &str) -> Result<Duration, String> {
    let time = Some(parse_time_or_zero(text)?).filter(|time| !time.is_zero());
    time.ok_or_else(|| "the time must be above zero".to_owned())
}

/// RFC 3339, with `Z` or an offset.
pub fn parse_instant(text: &str) -> Result<Timestamp, String> {
    serde_json::from_value(text.trim().into()).map_err(|_| {
        "give a time with its zone, such as 2030-01-31T12:00:00Z or 2030-01-31T13:00:00+01:00"
            .into()
    })
}

/// `HOST:PORT`, or a bare port on loopback.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "give a port, or an address such as 127.0.0.1:8080 or [::]:8080".to_owned())
}

pub fn size(bytes: u64) -> String {
    BinaryBytes(bytes).to_string().replace(".00 ", " ")
}

pub fn number(count: u64) -> String {
    HumanCount(count).to_string()
}

/// `1 key`, `2 keys`.
pub fn count(count: u64, thing: &str) -> String {
    format!("{} {thing}{}", number(count), if count == 1 { "" } else { "s" })
}

/// `2 keys (1.50 KiB)`.
pub fn amount(amount: Amount) -> String {
    format!("{} ({})", count(amount.keys, "key"), size(amount.bytes))
}

/// RFC 3339, to the second.
pub fn instant(instant: Timestamp) -> String {
    let precise = instant.to_string();
    precise.split_once('.').map_or_else(|| precise.clone(), |(seconds, _)| format!("{seconds}Z"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact_or_refused() {
        for (text, bytes) in
            [("0", 0), ("1_000", 1000), ("64KiB", 65_536), ("1.5 gb", 1_500_000_000)]
        {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "MiB", "-1", "1.5", "1,5GB", "10M", "1e3", "20000000TiB", "1.2.3kb"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_bare_time_is_seconds() {
        for (text, millis) in [("30", 30_000), ("0.5", 500), ("250ms", 250), ("5m", 300_000)] {
            assert_eq!(parse_time(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["0", "-1s", "soon", "1h30m", "40000d"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
