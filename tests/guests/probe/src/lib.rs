//! Runs into each of the sandbox's limits. Its input is plain text.

mod messages;

use std::{
    hint::black_box,
    net::{TcpListener, TcpStream},
    sync::Mutex,
    time::{Duration, Instant},
};

use cubbyhole::extension::{log, storage};
use wasi::{clocks::monotonic_clock, http::types as http};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

const MIB: usize = 1024 * 1024;
const HOUR_MILLIS: usize = 3_600_000;

static REMEMBERED: Mutex<String> = Mutex::new(String::new());

struct Probe;
export!(Probe);

impl exports::cubbyhole::extension::handler::Guest for Probe {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        match function.as_str() {
            "empty" => Ok(Vec::new()),
            "echo" => Ok(input),
            other => run(other, &String::from_utf8_lossy(&input)).map(String::into_bytes),
        }
    }
}

fn run(function: &str, input: &str) -> Result<String, String> {
    let number = |default: usize| input.parse().unwrap_or(default);
    let millis = |default| Duration::from_millis(number(default) as u64);
    match function {
        "fail" => return Err(if input.is_empty() { "as asked" } else { input }.to_owned()),
        "panic" => give_up(),
        "abort" => {
            eprint!("{input}");
            std::process::abort();
        }
        "exit" => std::process::exit(1),
        "spin" => loop {
            black_box(());
        },
        "compute" => {
            let began = Instant::now();
            while began.elapsed() < millis(0) {}
            let count = storage::increment("default", "computed", 1, None);
            return Ok(count.map_err(|error| format!("{error:?}"))?.value.to_string());
        }
        "sleep" => std::thread::sleep(millis(HOUR_MILLIS)),
        "grow" => (0..number(usize::MAX)).for_each(|_| leak(Vec::<u8>::with_capacity(MIB))),
        "hold" => {
            leak(Vec::<u8>::with_capacity(number(0) * MIB));
            storage::increment("default", "holding", 1, None).unwrap();
            while storage::get("default", "release").is_ok_and(|record| record.is_none()) {
                std::thread::sleep(Duration::from_millis(20));
            }
        }
        "keep-messages" | "drop-messages" => messages::make(input, function == "keep-messages"),
        "recurse" => _ = recurse(0),
        "hoard" => (0..number(usize::MAX)).for_each(|_| {
            std::mem::forget(monotonic_clock::subscribe_duration(1));
        }),
        "output" => return Ok("x".repeat(number(0))),
        "log" => log::log(log::Level::Info, input),
        "flood-log" => (0..number(usize::MAX)).for_each(|_| log::log(log::Level::Info, "again")),
        "flood-stdout" => loop {
            print!("{input}");
        },
        "print" => {
            println!("out: {input}");
            eprint!("err: {input}");
        }
        "remember" => {
            let mut remembered = REMEMBERED.lock().unwrap();
            return Ok(std::mem::replace(&mut remembered, input.to_owned()));
        }
        "get-aliased-keys" => get_aliased_keys(number(1_000_000)),
        "look-around" => return Ok(look_around(input)),
        "long-request" => {
            let request = http::OutgoingRequest::new(http::Fields::new());
            let word = "a".repeat(number(0));
            let authority = request.set_authority(Some(&word)).is_ok();
            let path = request.set_path_with_query(Some(&format!("/{word}"))).is_ok();
            let header = http::Fields::new()
                .append(&"x-long".to_owned(), &word.clone().into_bytes())
                .is_ok();
            let method = request.set_method(&http::Method::Other(word)).is_ok();
            return Ok(format!(
                "method {method}, authority {authority}, path {path}, header {header}"
            ));
        }
        _ => return Err(format!("there is no function `{function}`")),
    }
    Ok(String::new())
}

#[inline(never)]
fn give_up() {
    panic!("the probe gave up after {} tries", black_box(3));
}

fn leak<T>(value: T) {
    std::mem::forget(black_box(value));
}

#[inline(never)]
fn recurse(depth: u32) -> u32 {
    if black_box(false) { depth } else { black_box(recurse(depth + 1)) }
}

/// Calls `get-many` with keys that all point at one string, which the bindings cannot express.
fn get_aliased_keys(count: usize) {
    #[link(wasm_import_module = "cubbyhole:extension/storage@0.1.0")]
    unsafe extern "C" {
        #[link_name = "get-many"]
        fn get_many(namespace: *const u8, len: usize, keys: *const u8, count: usize, out: *mut u8);
    }
    let (namespace, key) = ("default", "k".repeat(MIB));
    let keys = vec![[key.as_ptr() as usize, key.len()]; count];
    let mut result = [0_u64; 16];
    // SAFETY: the arguments are laid out as the canonical ABI has them, and the result fits.
    unsafe {
        let (keys, result) = (keys.as_ptr().cast(), result.as_mut_ptr().cast());
        get_many(namespace.as_ptr(), namespace.len(), keys, count, result);
    }
}

/// Says what of the host's it can reach, given a file and an address that the test set up.
fn look_around(input: &str) -> String {
    let (file, address) = input.split_once('\n').unwrap_or_default();
    let reached = [
        ("variables", std::env::vars().next().is_some()),
        ("arguments", std::env::args().next().is_some()),
        ("folders", !wasi::filesystem::preopens::get_directories().is_empty()),
        ("file", std::fs::read(file).is_ok()),
        ("connect", TcpStream::connect(address).is_ok()),
        ("listen", TcpListener::bind("127.0.0.1:0").is_ok()),
    ];
    reached.map(|(what, reached)| format!("{what} {reached}")).join(", ")
}
