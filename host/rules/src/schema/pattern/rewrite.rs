//! Rewrites the forms that JavaScript has and the parser lacks.

use super::LOOK_AROUNDS;
use crate::limits;

/// Each look-around becomes a named group, and what JavaScript reads as plain text is escaped.
pub(super) fn for_the_parser(source: &str) -> Result<String, String> {
    let (mut rewritten, mut rest) = (String::new(), source);
    let (mut look_arounds, mut in_class, mut previous) = (0, false, "");
    while !rest.is_empty() {
        let look_around = LOOK_AROUNDS.iter().find(|(opening, ..)| rest.starts_with(opening));
        if let Some((opening, name, _)) = look_around.filter(|_| !in_class) {
            look_arounds += 1;
            rewritten += &format!("(?P<{name}{look_arounds}>");
            rest = &rest[opening.len()..];
            continue;
        }
        let token;
        (token, rest) = rest.split_at(token_length(rest, in_class));
        rewritten += match (token, in_class) {
            (_, false) if is_back_reference(token) => {
                return Err("a back-reference is not supported".to_owned());
            }
            ("[^]", false) if !closes_a_class(rest) => r"[\s\S]",
            ("[]", false) if !closes_a_class(rest) => r"[^\s\S]",
            // Other dialects take a `]` that comes first as a member, and so does the parser.
            ("[" | "[]" | "[^]", false) | ("]", true) => {
                in_class = !in_class;
                token
            }
            ("-", true) if starts_with_a_set(previous) || starts_with_a_set(rest) => r"\-",
            ("{", false) if !is_a_count(rest) => r"\{",
            _ => token,
        };
        previous = token;
    }
    if look_arounds > limits::PATTERN_LOOK_AROUNDS {
        return Err(format!("it has over {} look-arounds", limits::PATTERN_LOOK_AROUNDS));
    }
    Ok(rewritten)
}

/// The bytes of the first character, escape or opening of a class.
fn token_length(text: &str, in_class: bool) -> usize {
    let starts_with = |openings: &[&'static str]| {
        openings.iter().find(|opening| text.starts_with(**opening)).map(|opening| opening.len())
    };
    if starts_with(&[r"\p{", r"\P{", r"\u{", r"\x{"]).is_some() {
        return text.find('}').map_or(text.len(), |end| end + 1);
    }
    let characters = if text.starts_with('\\') { 2 } else { 1 };
    let opening = starts_with(&["[^]", "[]"]).filter(|_| !in_class);
    opening.unwrap_or_else(|| text.chars().take(characters).map(char::len_utf8).sum())
}

fn is_back_reference(token: &str) -> bool {
    matches!(token.as_bytes(), [b'\\', b'1'..=b'9' | b'k'])
}

/// Whether a `]` comes before any other class opens.
fn closes_a_class(rest: &str) -> bool {
    rest.find(['[', ']']).is_some_and(|bracket| rest[bracket..].starts_with(']'))
}

/// A set such as `\w` cannot be an end of a range, so a dash beside it is only a dash.
fn starts_with_a_set(text: &str) -> bool {
    matches!(text.as_bytes(), [b'\\', b'd' | b'D' | b's' | b'S' | b'w' | b'W' | b'p' | b'P', ..])
}

/// Whether what follows a `{` is like `2,5}`.
fn is_a_count(rest: &str) -> bool {
    let after = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',' || c == ' ');
    after.starts_with('}')
        && rest[..rest.len() - after.len()].contains(|c: char| c.is_ascii_digit())
}
