//! What a proxy says about the request that it got, and which peers may say it.

use std::net::IpAddr;

use axum::{
    extract::Request,
    http::{
        HeaderMap, HeaderName, HeaderValue, Uri,
        header::HOST,
        uri::{Authority, PathAndQuery, Scheme},
    },
};
use cubbyhole_rules::text::quoted;
use ipnet::IpNet;

use crate::{ServerError, failure::Failure};

const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// With `X-Forwarded-*`, the headers from which frameworks take a client's address or URL.
const CLAIMS: [&str; 5] =
    ["forwarded", "x-real-ip", "x-client-ip", "true-client-ip", "cf-connecting-ip"];

/// The peers that the operator has named as proxies.
#[derive(Default)]
pub(crate) struct Proxies(Vec<IpNet>);

impl Proxies {
    pub(crate) fn new(given: &[String]) -> Result<Self, ServerError> {
        let parse = |text: &str| {
            let address = || text.parse::<IpAddr>().map(|address| address.to_canonical().into());
            text.parse().or_else(|_| address()).map_err(|_| {
                ServerError::Options(format!(
                    "a trusted proxy is an address such as 127.0.0.1 or a network such as \
                     10.0.0.0/8, not {}",
                    quoted(text)
                ))
            })
        };
        let given = given.iter().map(|text| text.trim()).filter(|text| !text.is_empty());
        given.map(parse).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn contains(&self, peer: IpAddr) -> bool {
        // A listener on `[::]` sees an IPv4 peer inside an IPv6 address.
        self.0.iter().any(|network| network.contains(&peer.to_canonical()))
    }
}

/// The extension of a request that came from a trusted proxy.
#[derive(Clone)]
pub(super) struct Proxied;

pub(crate) fn is_proxied(request: &Request) -> bool {
    request.extensions().get::<Proxied>().is_some()
}

/// The host, with any port, that the client asked for.
pub(crate) fn authority(request: &Request) -> Option<&str> {
    let headers = request.headers();
    let forwarded = is_proxied(request).then(|| first(headers, &FORWARDED_HOST).ok()?).flatten();
    let in_target = || request.uri().authority().map(Authority::as_str);
    forwarded.or_else(in_target).or_else(|| headers.get(HOST)?.to_str().ok())
}

/// Makes a request what a component is to see: `target`, below the path `mount`, at the origin
/// that the client asked for. Only a trusted proxy's word on that is taken, or passed on.
pub(crate) fn rewrite(request: &mut Request, mount: &str, target: &str) -> Result<(), Failure> {
    let (mut uri, mut prefix) = (Uri::builder().path_and_query(target), String::new());
    let mut scheme = Scheme::HTTP;
    if is_proxied(request) {
        let headers = request.headers();
        scheme = read(headers, &FORWARDED_PROTO, "http or https", read_scheme)?.unwrap_or(scheme);
        prefix = read(headers, &FORWARDED_PREFIX, "a path", read_prefix)?.unwrap_or(prefix);
        read(headers, &FORWARDED_HOST, "a host, with or without a port", read_authority)?;
    } else {
        remove_claims(request.headers_mut());
    }
    // Otherwise the runtime takes the `Host` header, and plain HTTP.
    if is_proxied(request) || request.uri().authority().is_some() {
        uri = uri.scheme(scheme).authority(authority(request).unwrap_or("localhost"));
    }
    *request.uri_mut() = uri.build().map_err(|_| Failure::invalid("the URL is not valid"))?;
    match HeaderValue::try_from(prefix + mount) {
        Ok(prefix) if !prefix.is_empty() => request.headers_mut().insert(FORWARDED_PREFIX, prefix),
        _ => request.headers_mut().remove(FORWARDED_PREFIX),
    };
    Ok(())
}

fn remove_claims(headers: &mut HeaderMap) {
    let is_claim = |name: &str| name.starts_with("x-forwarded-") || CLAIMS.contains(&name);
    // CGI and WSGI read an underscore as a dash.
    let claims = headers.keys().filter(|name| match name.as_str() {
        name if name.contains('_') => is_claim(&name.replace('_', "-")),
        name => is_claim(name),
    });
    for name in claims.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// In a chain each proxy adds to the list, so the first item is what the client asked for.
fn first<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<Option<&'a str>, Failure> {
    let Some(value) = headers.get(name) else { return Ok(None) };
    let list = value.to_str().map_err(|_| Failure::invalid(format!("`{name}` is not ASCII")))?;
    Ok(list.split(',').next().map(str::trim).filter(|item| !item.is_empty()))
}

fn read<T>(
    headers: &HeaderMap,
    name: &HeaderName,
    expected: &str,
    parse: fn(&str) -> Option<T>,
) -> Result<Option<T>, Failure> {
    let refusal = |text| Failure::invalid(format!("`{name}` is {expected}, not {}", quoted(text)));
    first(headers, name)?.map(|text| parse(text).ok_or_else(|| refusal(text))).transpose()
}

fn read_scheme(text: &str) -> Option<Scheme> {
    [Scheme::HTTP, Scheme::HTTPS].into_iter().find(|scheme| *scheme == *text)
}

fn read_authority(text: &str) -> Option<Authority> {
    text.parse().ok().filter(|_| !text.contains('@'))
}

fn read_prefix(text: &str) -> Option<String> {
    // In a link, two slashes or a backslash would start another host's name.
    let is_path = text.starts_with('/')
        && !text.starts_with("//")
        && !text.contains(['\\', '?', '#'])
        && text.parse::<PathAndQuery>().is_ok();
    is_path.then(|| text.trim_end_matches('/').to_owned())
}
