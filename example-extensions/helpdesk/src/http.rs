//! A GET over `wasi:http`.

use std::io::Read;

use cubbyhole_sdk::{Error, Result};
use wasi::http::{
    outgoing_handler,
    types::{Fields, OutgoingRequest, Scheme},
};

/// The body of a successful answer.
pub fn get(url: &str) -> Result<Vec<u8>> {
    let request = request(url).ok_or_else(|| format!("{url} is not a URL"))?;
    let failed = |cause: String| Error::message(format!("GET {url} failed: {cause}"));
    let sent = outgoing_handler::handle(request, None).map_err(|code| failed(code.to_string()))?;
    sent.subscribe().block();
    let response = sent.get().and_then(Result::ok).expect("an answer is ready, and is taken once");
    let response = response.map_err(|code| failed(code.to_string()))?;
    if response.status() != 200 {
        return Err(failed(format!("status {}", response.status())));
    }
    let body = response.consume().expect("a body is taken once");
    let (mut stream, mut bytes) = (body.stream().expect("a stream is taken once"), Vec::new());
    stream.read_to_end(&mut bytes).map_err(|cause| failed(cause.to_string()))?;
    Ok(bytes)
}

fn request(url: &str) -> Option<OutgoingRequest> {
    let (scheme, rest) = url.split_once("://")?;
    let (authority, path) = rest.split_at(rest.find('/')?);
    let request = OutgoingRequest::new(Fields::new());
    request.set_scheme(Some(if scheme == "http" { &Scheme::Http } else { &Scheme::Https })).ok()?;
    request.set_authority(Some(authority)).ok()?;
    request.set_path_with_query(Some(path)).ok()?;
    Some(request)
}
