//! Splitting a script into steps, and a step into words.

/// The parts between separators, trimmed. What stands in braces is never split.
pub fn split(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<&str> {
    let mut depth = 0;
    let parts = text.split(|char| {
        depth += i32::from(char == '{') - i32::from(char == '}');
        depth == 0 && is_separator(char)
    });
    parts.map(str::trim).filter(|part| !part.is_empty()).collect()
}

/// The steps inside a word such as `{add a; add b}`.
pub fn block(word: &str) -> Option<&str> {
    word.strip_prefix('{')?.strip_suffix('}')
}
