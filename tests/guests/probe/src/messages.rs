//! Has the host hold HTTP messages, at little cost to the guest's own memory.

use std::any::Any;

use wasi::http::types::{Fields, OutgoingBody, OutgoingRequest, OutgoingResponse};

const PART_BYTES: usize = 60 * 1024;

/// Makes parts of 60 KiB, given `KIND COUNT`.
pub fn make(order: &str, keep: bool) {
    let (kind, count) = order.split_once(' ').unwrap();
    for _ in 0..count.parse().unwrap() {
        let part = part(kind);
        if keep {
            std::mem::forget(part);
        }
    }
}

fn part(kind: &str) -> Box<dyn Any> {
    match kind {
        "fields" => Box::new(large_fields()),
        "appended" => {
            let fields = Fields::new();
            fields.append(&"x-large".to_owned(), &vec![b'a'; PART_BYTES]).unwrap();
            Box::new(fields)
        }
        "request" => Box::new(OutgoingRequest::new(large_fields())),
        "response" => Box::new(OutgoingResponse::new(large_fields())),
        "request-body" => {
            let request = OutgoingRequest::new(Fields::new());
            fill(request.body().unwrap());
            Box::new(request)
        }
        "response-body" => {
            let response = OutgoingResponse::new(Fields::new());
            fill(response.body().unwrap());
            Box::new(response)
        }
        "trailers" => {
            let response = OutgoingResponse::new(Fields::new());
            OutgoingBody::finish(response.body().unwrap(), Some(large_fields())).unwrap();
            Box::new(response)
        }
        _ => panic!("there is no kind `{kind}`"),
    }
}

fn large_fields() -> Fields {
    Fields::from_list(&[("x-large".to_owned(), vec![b'a'; PART_BYTES])]).unwrap()
}

fn fill(body: OutgoingBody) {
    let stream = body.write().unwrap();
    for _ in 0..PART_BYTES / 4096 {
        stream.blocking_write_and_flush(&[0; 4096]).unwrap();
    }
    drop(stream);
    OutgoingBody::finish(body, None).unwrap();
}
