//! Sends the HTTP request that it is given, and answers with the status and the body.

use std::io::Write;

use serde::Deserialize;
use wasi::http::{
    outgoing_handler,
    types::{
        Fields, FutureIncomingResponse, Method, OutgoingBody, OutgoingRequest, RequestOptions,
        Scheme,
    },
};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Request {
    authority: String,
    path: Option<String>,
    https: bool,
    method: Option<String>,
    body: String,
    patience_ms: Option<u64>,
    /// Further copies to send at the same time.
    copies: usize,
}

struct Fetch;
export!(Fetch);

impl exports::cubbyhole::extension::handler::Guest for Fetch {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        let request: Request = serde_json::from_slice(&input).map_err(|error| error.to_string())?;
        let mut sent: Vec<_> =
            (0..=request.copies).map(|_| send(&request)).collect::<Result<_, _>>()?;
        if function == "send-and-leave" {
            std::thread::sleep(std::time::Duration::from_millis(100));
            std::mem::forget(sent);
            return Ok(Vec::new());
        }
        if function == "await-all" {
            sent.iter().for_each(|response| response.subscribe().block());
            sent.reverse();
        }
        let answers: Vec<_> = sent.into_iter().map(receive).collect::<Result<_, _>>()?;
        Ok(answers.join("\n").into())
    }
}

fn send(given: &Request) -> Result<FutureIncomingResponse, String> {
    let length = ("content-length".to_owned(), given.body.len().to_string().into());
    let request = OutgoingRequest::new(Fields::from_list(&[length]).unwrap());
    request.set_scheme(Some(if given.https { &Scheme::Https } else { &Scheme::Http })).unwrap();
    request.set_authority(Some(&given.authority)).map_err(|()| "bad authority")?;
    request.set_path_with_query(given.path.as_deref().or(Some("/"))).unwrap();
    request.set_method(&given.method.clone().map_or(Method::Get, Method::Other)).unwrap();

    let options = RequestOptions::new();
    let patience = given.patience_ms.map(|millis| millis * 1_000_000);
    options.set_first_byte_timeout(patience).unwrap();
    options.set_between_bytes_timeout(patience).unwrap();

    let body = request.body().unwrap();
    body.write().unwrap().write_all(given.body.as_bytes()).unwrap();
    OutgoingBody::finish(body, None).unwrap();
    outgoing_handler::handle(request, Some(options)).map_err(|code| format!("{code:?}"))
}

fn receive(sent: FutureIncomingResponse) -> Result<String, String> {
    sent.subscribe().block();
    let response = sent.get().unwrap().unwrap().map_err(|code| format!("{code:?}"))?;
    let body = response.consume().unwrap();
    let text = std::io::read_to_string(body.stream().unwrap()).map_err(|_| "the body broke off")?;
    Ok(format!("{} {text}", response.status()))
}
