//! The few fields of an X.509 certificate that rustls does not show.

use std::{net::IpAddr, time::Duration};

use der::{
    Decode, Reader, SliceReader, Tag, Tagged,
    asn1::{AnyRef, BitStringRef, GeneralizedTime, ObjectIdentifier, UtcTime},
};
use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
const ALTERNATIVE_NAMES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.17");
const NAME_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.30");
// The first bytes of tagged fields, from RFC 5280.
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
const DNS_NAME: u8 = 0x82;
const IP_ADDRESS: u8 = 0x87;

pub(super) struct Certificate<'a> {
    whole: &'a [u8],
    /// The part that its issuer signed.
    signed: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
    issuer: &'a [u8],
    subject: &'a [u8],
    validity: [Duration; 2],
    key_algorithm: &'a [u8],
    key: &'a [u8],
    alternative_names: Vec<AnyRef<'a>>,
    pub(super) is_version_1: bool,
    pub(super) constrains_names: bool,
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(whole: &'a [u8]) -> Option<Self> {
        let content = AnyRef::from_der(whole).ok()?.value();
        let [body, algorithm, signature] = items(content)?.try_into().ok()?;
        let fields = items(body.value())?;
        let is_version_1 = fields.first()?.tag().octet() != VERSION;
        let (&[_serial, _algorithm, issuer, validity, subject, key], rest) =
            fields[usize::from(!is_version_1)..].split_first_chunk()?;
        let [from, until] = items(validity.value())?.try_into().ok()?;
        let [key_algorithm, key] = items(key.value())?.try_into().ok()?;
        let (mut alternative_names, mut constrains_names) = (Vec::new(), false);
        if let Some(list) = rest.iter().find(|field| field.tag().octet() == EXTENSIONS) {
            for extension in items(AnyRef::from_der(list.value()).ok()?.value())? {
                let parts = items(extension.value())?;
                let id: ObjectIdentifier = parts.first()?.decode_as().ok()?;
                constrains_names |= id == NAME_CONSTRAINTS;
                if id == ALTERNATIVE_NAMES {
                    alternative_names =
                        items(AnyRef::from_der(parts.last()?.value()).ok()?.value())?;
                }
            }
        }
        Some(Self {
            whole,
            signed: SliceReader::new(content).ok()?.tlv_bytes().ok()?,
            algorithm: algorithm.value(),
            signature: signature.decode_as::<BitStringRef<'_>>().ok()?.as_bytes()?,
            issuer: issuer.value(),
            subject: subject.value(),
            validity: [time(from)?, time(until)?],
            key_algorithm: key_algorithm.value(),
            key: key.decode_as::<BitStringRef<'_>>().ok()?.as_bytes()?,
            alternative_names,
            is_version_1,
            constrains_names,
        })
    }

    pub(super) fn is_valid_at(&self, now: UnixTime) -> bool {
        (self.validity[0].as_secs()..=self.validity[1].as_secs()).contains(&now.as_secs())
    }

    /// Whether its key made this signature, by one of these algorithms.
    pub(super) fn has_signed<'b>(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: impl IntoIterator<Item = &'b &'static dyn SignatureVerificationAlgorithm>,
    ) -> bool {
        algorithms.into_iter().any(|algorithm| {
            *algorithm.public_key_alg_id() == *self.key_algorithm
                && algorithm.verify_signature(self.key, message, signature).is_ok()
        })
    }

    pub(super) fn is_issued_by(
        &self,
        issuer: &Certificate<'_>,
        algorithms: &[&'static dyn SignatureVerificationAlgorithm],
    ) -> bool {
        let named = algorithms.iter().filter(|one| *one.signature_alg_id() == *self.algorithm);
        self.issuer == issuer.subject && issuer.has_signed(self.signed, self.signature, named)
    }

    /// libpq's rule: the alternative names, or the common name if none is of the host's kind.
    pub(super) fn names(&self, host: &str) -> bool {
        let of_kind = |kind| {
            let names =
                self.alternative_names.iter().filter(move |name| name.tag().octet() == kind);
            names.map(|name| name.value())
        };
        let address = host.parse().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let has_own_kind =
            of_kind(if address.is_some() { IP_ADDRESS } else { DNS_NAME }).next().is_some();
        of_kind(IP_ADDRESS).any(|name| Some(name) == address.as_deref())
            || of_kind(DNS_NAME)
                .chain(self.common_name().filter(|_| !has_own_kind))
                .any(|name| covers(name, host))
    }

    fn common_name(&self) -> Option<&'a [u8]> {
        let sets = items(self.subject)?.into_iter().filter_map(|set| items(set.value()));
        sets.flatten().find_map(|attribute| {
            let [id, value] = items(attribute.value())?.try_into().ok()?;
            (id.decode_as() == Ok(COMMON_NAME)).then(|| value.value())
        })
    }

    /// What ties a SCRAM login to this certificate: its digest, by the hash that signed it, or
    /// by SHA-256 where that is MD5 or SHA-1 (RFC 5929). Ed25519 has no such hash.
    pub(super) fn channel_binding(&self) -> Option<Vec<u8>> {
        let first_id = |sequence| items(sequence)?.first()?.decode_as::<ObjectIdentifier>().ok();
        let mut id = first_id(self.algorithm)?;
        // RSA-PSS names its hash in the first of its parameters.
        if id == ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10") {
            let hash = *items(items(self.algorithm)?.get(1)?.value())?.first()?;
            id = first_id(AnyRef::from_der(hash.value()).ok()?.value())?;
        }
        // With RSA, with ECDSA, and the hash alone.
        Some(match id.arcs().collect::<Vec<_>>()[..] {
            [1, 2, 840, 113_549, 1, 1, 4 | 5 | 11]
            | [1, 2, 840, 10_045, 4, 1]
            | [1, 2, 840, 10_045, 4, 3, 2]
            | [2, 16, 840, 1, 101, 3, 4, 2, 1] => Sha256::digest(self.whole).to_vec(),
            [1, 2, 840, 113_549, 1, 1, 12]
            | [1, 2, 840, 10_045, 4, 3, 3]
            | [2, 16, 840, 1, 101, 3, 4, 2, 2] => Sha384::digest(self.whole).to_vec(),
            [1, 2, 840, 113_549, 1, 1, 13]
            | [1, 2, 840, 10_045, 4, 3, 4]
            | [2, 16, 840, 1, 101, 3, 4, 2, 3] => Sha512::digest(self.whole).to_vec(),
            [1, 2, 840, 113_549, 1, 1, 14]
            | [1, 2, 840, 10_045, 4, 3, 1]
            | [2, 16, 840, 1, 101, 3, 4, 2, 4] => Sha224::digest(self.whole).to_vec(),
            _ => return None,
        })
    }
}

/// The values that follow each other in the content of a sequence or a set.
fn items(content: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    let (mut reader, mut items) = (SliceReader::new(content).ok()?, Vec::new());
    while !reader.is_finished() {
        items.push(reader.decode().ok()?);
    }
    Some(items)
}

fn time(field: AnyRef<'_>) -> Option<Duration> {
    Some(match field.tag() {
        Tag::UtcTime => field.decode_as::<UtcTime>().ok()?.to_unix_duration(),
        _ => field.decode_as::<GeneralizedTime>().ok()?.to_unix_duration(),
    })
}

/// A leading `*` stands for one whole label.
fn covers(name: &[u8], host: &str) -> bool {
    match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => {
            !label.is_empty() && !domain.is_empty() && domain.eq_ignore_ascii_case(rest.as_bytes())
        }
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn a_wildcard_stands_for_one_label() {
        assert!(covers(b"DB.example", "db.example") && covers(b"*.example", "db.EXAMPLE"));
        for host in ["example", ".example", "a.db.example", "db.example.org"] {
            assert!(!covers(b"*.example", host), "{host}");
        }
    }
}
