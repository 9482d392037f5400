//! Takes the steps that a test gives it, all in one call, and answers with what they read.
//!
//! Steps are split by `;`, and their words by spaces: `put a 1; get a`. They are the input of any
//! function, or the `x-script` header of a request. Braces hold the steps of a job:
//! `enqueue run after=1000 {add a; add b}`.
//!
//! It has every function but those whose names start with `missing`. A schedule gives no input, so
//! its function `NAME` takes the steps stored under `NAME.steps`, or else
//! `add NAME; forget; context; keep NAME.context`.

mod job_steps;
mod words;

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, UNIX_EPOCH},
};

use cubbyhole::extension::{log, storage};
use wasi::http::types::{
    Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

/// The calls that this instance has begun.
static CALLS: AtomicU32 = AtomicU32::new(0);

struct Script;
export!(Script);
wasi::http::proxy::export!(Script);

impl exports::cubbyhole::extension::handler::Guest for Script {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        if function.starts_with("missing") {
            return Err(format!("unknown function {function}"));
        }
        let script = match job_steps::intended_at() {
            Some(_) => scheduled_steps(&function)?,
            None => String::from_utf8_lossy(&input).into_owned(),
        };
        let mut call = Call { function, ..Call::default() };
        call.run(&script)?;
        Ok(call.answer().into())
    }
}

impl wasi::exports::http::incoming_handler::Guest for Script {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let script = request.headers().get(&"x-script".to_owned()).concat();
        let mut call = Call { request: Some(request), out: Some(out), ..Call::default() };
        let outcome = call.run(&String::from_utf8_lossy(&script));
        call.respond(if outcome.is_ok() { 200 } else { 500 });
    }
}

#[derive(Default)]
struct Call {
    function: String,
    script: String,
    read: Vec<String>,
    request: Option<IncomingRequest>,
    out: Option<ResponseOutparam>,
}

impl Call {
    fn run(&mut self, script: &str) -> Result<(), String> {
        CALLS.fetch_add(1, Relaxed);
        script.clone_into(&mut self.script);
        self.steps(script)
    }

    fn steps(&mut self, script: &str) -> Result<(), String> {
        words::split(script, |char| char == ';').into_iter().try_for_each(|step| {
            let words = words::split(step, char::is_whitespace);
            let words: Vec<_> = words.into_iter().map(job_steps::fill_in).collect();
            self.step(&words.iter().map(String::as_str).collect::<Vec<_>>())
        })
    }

    fn step(&mut self, words: &[&str]) -> Result<(), String> {
        let number = |word: &str| word.parse::<usize>().unwrap();
        match *words {
            [] => {}
            ["get", key] => self.read.push(get(key)?),
            ["put", key, value] => put(key, value)?,
            ["add", key] => {
                let count = (get(key)?.parse().unwrap_or(0) + 1_u64).to_string();
                put(key, &count)?;
                self.read.push(count);
            }
            ["list"] => {
                let page = storage::list("default", None).map_err(debug)?;
                self.read.extend(page.items.into_iter().map(|item| item.key));
            }
            ["get-keys", count] => {
                for n in 0..number(count) {
                    get(&format!("k{n}"))?;
                }
            }
            ["put-keys", count, bytes] => {
                let value = "x".repeat(number(bytes));
                (0..number(count)).try_for_each(|n| put(&format!("k{n}"), &value))?;
            }
            ["if", key, value, ref then @ ..] => {
                if get(key)? == value {
                    self.step(then)?;
                }
            }
            // Each round has its number, from 0, in place of `#`.
            ["repeat", count, block] => {
                let steps = words::block(block).unwrap();
                (0..number(count))
                    .try_for_each(|n| self.steps(&steps.replace('#', &n.to_string())))?;
            }
            // An atomic call would wait for ever, since what it has read does not change.
            ["wait", key] => {
                while get(key)? == "-" {
                    std::thread::sleep(Duration::from_millis(20));
                }
            }
            ["keep", key] => put(key, &self.answer())?,
            ["forget"] => self.read.clear(),
            ["clock"] => self.read.push(UNIX_EPOCH.elapsed().unwrap().as_millis().to_string()),
            ["calls"] => self.read.push(CALLS.load(Relaxed).to_string()),
            ["output", bytes] => self.read.push("x".repeat(number(bytes))),
            ["log"] => log::log(log::Level::Info, &self.answer()),
            ["print"] => eprint!("{}", self.answer()),
            ["body"] => {
                let body = self.request.as_ref().unwrap().consume().unwrap();
                self.read.push(std::io::read_to_string(body.stream().unwrap()).unwrap());
            }
            ["respond", status] => self.respond(number(status) as u16),
            ["fail"] => return Err("as asked".to_owned()),
            ["trap"] => panic!("as asked"),
            ["exit"] => std::process::exit(0),
            ["sleep"] => std::thread::sleep(Duration::from_secs(3600)),
            ["sleep", millis] => std::thread::sleep(Duration::from_millis(number(millis) as u64)),
            ["spin"] => loop {
                std::hint::black_box(());
            },
            _ => self.job_step(words)?,
        }
        Ok(())
    }

    fn answer(&self) -> String {
        self.read.join(" ")
    }

    /// Does nothing the second time.
    fn respond(&mut self, status: u16) {
        let Some(out) = self.out.take() else { return };
        let response = OutgoingResponse::new(Fields::new());
        response.set_status_code(status).unwrap();
        let body = response.body().unwrap();
        ResponseOutparam::set(out, Ok(response));
        let stream = body.write().unwrap();
        for chunk in self.answer().as_bytes().chunks(4096) {
            stream.blocking_write_and_flush(chunk).unwrap();
        }
        drop(stream);
        OutgoingBody::finish(body, None).unwrap();
    }
}

fn scheduled_steps(function: &str) -> Result<String, String> {
    Ok(match get(&format!("{function}.steps"))? {
        absent if absent == "-" => {
            format!("add {function}; forget; context; keep {function}.context")
        }
        steps => steps,
    })
}

/// `-` stands for an absent key.
fn get(key: &str) -> Result<String, String> {
    let record = storage::get("default", key).map_err(debug)?;
    Ok(record.map_or("-".to_owned(), |record| String::from_utf8_lossy(&record.value).into()))
}

fn put(key: &str, value: &str) -> Result<(), String> {
    storage::put("default", key, value.as_bytes(), None).map(drop).map_err(debug)
}

fn debug(error: impl std::fmt::Debug) -> String {
    format!("{error:?}")
}
