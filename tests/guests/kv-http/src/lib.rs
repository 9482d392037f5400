//! An HTTP component that knows nothing of Cubbyhole, and also runs under `wasmtime serve`.

mod exercise;

use std::{sync::Mutex, time::Duration};

use wasmcloud_component::wasi::{
    self,
    http::types::{
        ErrorCode, Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
    },
    io::streams::OutputStream,
    keyvalue::{atomics, store},
};

/// The most that one blocking write takes.
const CHUNK_BYTES: usize = 4096;

static REMEMBERED: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Component;
wasi::http::proxy::export!(Component with_types_in wasi);

impl wasi::exports::http::incoming_handler::Guest for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let parameter = |name: &str| {
            query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        };
        let key = |default| parameter("key").unwrap_or(default);
        let sleep = || {
            let millis = parameter("ms").and_then(|ms| ms.parse().ok()).unwrap_or(3_600_000);
            std::thread::sleep(Duration::from_millis(millis));
        };
        let increment = || atomics::increment(&store::open("")?, key("count"), 1);

        let answer = match path {
            "/get" => store::open("").and_then(|bucket| bucket.get(key("preset"))),
            "/set" => store::open("")
                .and_then(|bucket| bucket.set(key("preset"), &read(&request)))
                .map(|()| Some(Vec::new())),
            "/increment" => increment().map(|count| Some(count.to_string().into())),
            "/exercise" => Ok(Some(exercise::run().into())),
            "/headers" => Ok(Some(describe(&request).into())),
            "/remember" => {
                Ok(Some(std::mem::replace(&mut *REMEMBERED.lock().unwrap(), read(&request))))
            }
            "/sleep" => {
                sleep();
                Ok(Some(b"awake".into()))
            }
            "/echo" => {
                return respond(out, 200, &[], |body| copy(&request, |part| write(body, part)));
            }
            "/respond" => {
                let status = parameter("status").and_then(|code| code.parse().ok()).unwrap_or(200);
                let header = parameter("name").zip(parameter("value"));
                return respond(out, status, header.as_slice(), |_| {});
            }
            "/increment-afterwards" => {
                respond(out, 202, &[], |body| write(body, b"accepted"));
                sleep();
                return drop(increment());
            }
            "/trap-midway" | "/stall-midway" => {
                return respond(out, 200, &[], |body| {
                    write(body, b"the first half");
                    copy(&request, |_| {});
                    assert!(path != "/trap-midway", "there is no second half");
                    sleep();
                });
            }
            "/trap-on-cue" => {
                return respond(out, 200, &[], |body| {
                    // More than a proxy holds back.
                    write(body, &[b'.'; 64 * 1024]);
                    while !store::open("").and_then(|bucket| bucket.exists("cue")).unwrap() {
                        std::thread::sleep(Duration::from_millis(20));
                    }
                    panic!("that was the cue");
                });
            }
            "/trailers" => {
                let names = parameter("names").unwrap_or_default();
                let declared = Fields::from_list(&[("trailer".into(), names.into())]).unwrap();
                let response = OutgoingResponse::new(declared);
                let body = response.body().unwrap();
                ResponseOutparam::set(out, Ok(response));
                let trailers: Vec<_> =
                    names.split(',').map(|name| (name.into(), "late".into())).collect();
                let trailers = Fields::from_list(&trailers).unwrap();
                return OutgoingBody::finish(body, Some(trailers)).unwrap();
            }
            "/write-first" => {
                let response = OutgoingResponse::new(Fields::new());
                let body = response.body().unwrap();
                write(&body.write().unwrap(), &read(&request));
                OutgoingBody::finish(body, None).unwrap();
                return ResponseOutparam::set(out, Ok(response));
            }
            "/forget-body" => {
                let response = OutgoingResponse::new(Fields::new());
                std::mem::forget(response.body());
                return ResponseOutparam::set(out, Ok(response));
            }
            "/forget-request" => {
                std::mem::forget(request);
                return respond(out, 200, &[], |_| {});
            }
            "/refuse" => {
                let error = ErrorCode::InternalError(Some("not today".to_owned()));
                return ResponseOutparam::set(out, Err(error));
            }
            "/no-response" => return,
            "/panic" => panic!("the component gave up"),
            "/spin" => loop {
                std::hint::black_box(());
            },
            _ => Ok(None),
        };
        let (status, bytes) = match answer {
            Ok(Some(bytes)) => (200, bytes),
            Ok(None) => (404, b"not found".into()),
            Err(error) => (500, format!("{error:?}").into()),
        };
        respond(out, status, &[], |body| write(body, &bytes));
    }
}

fn respond(
    out: ResponseOutparam,
    status: u16,
    headers: &[(&str, &str)],
    fill: impl FnOnce(&OutputStream),
) {
    let headers: Vec<_> =
        headers.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    let response = OutgoingResponse::new(Fields::from_list(&headers).unwrap());
    response.set_status_code(status).unwrap();
    let body = response.body().unwrap();
    ResponseOutparam::set(out, Ok(response));
    fill(&body.write().unwrap());
    OutgoingBody::finish(body, None).unwrap();
}

/// Stops early if the client has gone.
fn write(body: &OutputStream, bytes: &[u8]) {
    _ = bytes.chunks(CHUNK_BYTES).try_for_each(|chunk| body.blocking_write_and_flush(chunk));
}

fn copy(request: &IncomingRequest, mut take: impl FnMut(&[u8])) {
    let body = request.consume().unwrap();
    let stream = body.stream().unwrap();
    while let Ok(part) = stream.blocking_read(64 * 1024) {
        take(&part);
    }
}

fn read(request: &IncomingRequest) -> Vec<u8> {
    let mut whole = Vec::new();
    copy(request, |part| whole.extend_from_slice(part));
    whole
}

/// The request's line and then its headers, a line each.
fn describe(request: &IncomingRequest) -> String {
    let word = |debug: String| debug.rsplit("::").next().unwrap_or_default().to_owned();
    let mut text = format!(
        "{} {}://{}{}\n",
        word(format!("{:?}", request.method())).to_uppercase(),
        word(format!("{:?}", request.scheme().unwrap())).to_lowercase(),
        request.authority().unwrap_or_default(),
        request.path_with_query().unwrap_or_default(),
    );
    for (name, value) in request.headers().entries() {
        text += &format!("{name}: {}\n", String::from_utf8_lossy(&value));
    }
    text
}
