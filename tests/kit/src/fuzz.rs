//! Seeded mutations of valid inputs, for whatever the project parses itself.

use std::env;

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

/// Pieces that tend to find the edges of a parser.
const SPLICES: &[&[u8]] = &[
    b"\0",
    b"\n",
    b"\r\n",
    b"\"",
    b"\\",
    b"\\u0000",
    b"\\ud800",
    b"{",
    b"}",
    b"[",
    b"]",
    b"{}",
    b"[]",
    b",",
    b":",
    b"=",
    b".",
    b"-",
    b"/",
    b"%",
    b"#",
    b"$",
    b"null",
    b"true",
    b"\"\"",
    b"0",
    b"-1",
    b"1.5",
    b"1e400",
    b"2147483648",
    b"9223372036854775807",
    b"18446744073709551616",
    b"\xff",
    b"\xc3",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\x1b[2J",
    b"\x01",
    b"\x02",
    "🦀".as_bytes(),
];

/// About `count` variations of the samples, the same on every run.
///
/// `CUBBYHOLE_FUZZ_SCALE` multiplies the count, and `CUBBYHOLE_FUZZ_SEED` picks other variations.
pub fn mutations(samples: &[impl AsRef<[u8]>], count: u64) -> impl Iterator<Item = Vec<u8>> {
    let number = |name| env::var(name).map_or(1, |text| text.parse::<u64>().expect(name));
    let mut random = StdRng::seed_from_u64(number("CUBBYHOLE_FUZZ_SEED"));
    (0..count * number("CUBBYHOLE_FUZZ_SCALE")).map(move |_| {
        let mut input = samples.choose(&mut random).expect("a sample").as_ref().to_vec();
        for _ in 0..*[1, 1, 1, 2, 4].choose(&mut random).expect("a count") {
            let other = samples.choose(&mut random).expect("a sample").as_ref();
            mutate(&mut input, other, &mut random);
        }
        input
    })
}

fn mutate(input: &mut Vec<u8>, other: &[u8], random: &mut StdRng) {
    let mut span_of = |bytes: &[u8]| {
        let start = random.random_range(0..=bytes.len());
        // A whole word or number, so that what is around it often still parses.
        let word = bytes[start..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
        let length = if random.random() { word } else { random.random_range(0..16) };
        start..bytes.len().min(start + length)
    };
    let (span, donor) = (span_of(input), span_of(other));
    let splice = *SPLICES.choose(random).expect("a splice");
    let replacement = match random.random_range(0..10) {
        0 => return input.truncate(span.start),
        1 => Vec::new(),
        2 => vec![random.random()],
        3 => input[span.clone()].repeat(random.random_range(2..300)),
        4 => splice.repeat(random.random_range(2..300)),
        5 | 6 => other[donor].to_vec(),
        _ => splice.to_vec(),
    };
    input.splice(span, replacement);
}
