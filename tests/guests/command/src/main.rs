//! A command that knows nothing of Cubbyhole. It counts its runs and prints what it was given.
//!
//! Its first argument can also be `fail`, `panic` or `flood`.

use std::{io, process::ExitCode};

use wasmcloud_component::wasi::{
    config,
    keyvalue::{atomics, store},
    logging::logging::{Level, log},
};

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let runs = atomics::increment(&store::open("").unwrap(), "runs", 1).unwrap();
    println!("run {runs}");
    println!("args {args:?}");
    println!("stdin {:?}", io::read_to_string(io::stdin()).unwrap());
    if let Ok(Some(greeting)) = config::store::get("greeting") {
        log(Level::Info, "command", &greeting);
    }
    match args.first().map(String::as_str) {
        Some("fail") => {
            eprintln!("failing as asked");
            ExitCode::FAILURE
        }
        Some("panic") => panic!("the command gave up"),
        Some("flood") => loop {
            println!("{}", "x".repeat(100_000));
        },
        _ => ExitCode::SUCCESS,
    }
}
