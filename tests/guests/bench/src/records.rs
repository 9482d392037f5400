//! What the benchmark and its guest agree on. Both compile this file, and each uses a part of it.
#![allow(dead_code)]

pub const NAMESPACE: &str = "default";

/// `key:` and eight digits, so that keys sort as their numbers do.
pub fn key(number: u32) -> String {
    format!("key:{number:08}")
}

/// A JSON string of 256 bytes that only this key has. The scripts in `bench/peers` make the same.
pub fn value(key: &str) -> String {
    ["\"", &key.repeat(21), "--\""].concat()
}

/// The input of a call: `count` operations on the records numbered below `keys`.
pub struct Order {
    /// Where the random numbers start, or for `fill` the first record.
    pub seed: u32,
    pub keys: u32,
    pub count: u32,
}

impl Order {
    pub fn encode(&self) -> Vec<u8> {
        [self.seed, self.keys, self.count].map(u32::to_le_bytes).concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[seed, keys, count], []) = bytes.as_chunks() else { return None };
        let [seed, keys, count] = [seed, keys, count].map(u32::from_le_bytes);
        Some(Self { seed, keys, count })
    }
}
