//! Stands in for the encryption of secrets. It encrypts nothing but takes the same room, so that
//! quotas fill as they do in the host.

/// What the host's encryption adds to a secret.
const SEAL_BYTES: usize = 37;

pub(super) fn seal(secret: &[u8]) -> Vec<u8> {
    [&[0; SEAL_BYTES], secret].concat()
}

pub(super) fn unseal(mut sealed: Vec<u8>) -> Vec<u8> {
    sealed.split_off(SEAL_BYTES)
}
