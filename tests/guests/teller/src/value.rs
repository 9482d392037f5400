//! Values that show damage: a number, then optionally a length and that many derived bytes.

pub fn encode(number: i64, filler: usize) -> Vec<u8> {
    if filler == 0 {
        return number.to_string().into_bytes();
    }
    // Postgres must not be able to compress these.
    let mut state = number as u64;
    let noise = std::iter::repeat_with(|| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 56) as u8
    });
    format!("{number} {filler} ").bytes().chain(noise.take(filler)).collect()
}

/// The number, if the value is whole.
pub fn decode(value: &[u8]) -> Option<i64> {
    let mut words = value.split(|byte| *byte == b' ').map(String::from_utf8_lossy);
    let number = words.next()?.parse().ok()?;
    let filler = words.next().map_or(Some(0), |word| word.parse().ok())?;
    (filler <= value.len() && encode(number, filler) == value).then_some(number)
}
