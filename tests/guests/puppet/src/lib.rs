//! Calls any import with any arguments, so that a test can play a hostile guest.
//!
//! The function is `INTERFACE.FUNCTION`, the input is a JSON array of its arguments, and the
//! output is its result as serde writes it. A bucket is given by its name.

use cubbyhole::extension::{log, objects, secrets, settings, storage};
use serde::Serialize;
use serde_json::{Value, json};
use wasi::{
    config::store as config, keyvalue0_2_0_draft as draft, keyvalue0_2_0_draft2 as draft2,
    logging::logging,
};

wit_bindgen::generate!({
    path: "../../../host/runtime/wit",
    inline: "
        package test:puppet;
        world puppet {
            include cubbyhole:host/served;
            export cubbyhole:extension/handler@0.1.0;
        }
    ",
    world: "test:puppet/puppet",
    generate_all,
    additional_derives: [serde::Serialize, serde::Deserialize],
    additional_derives_ignore: ["cas-error"],
});

struct Puppet;
export!(Puppet);

impl exports::cubbyhole::extension::handler::Guest for Puppet {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        let answer = serde_json::from_slice(&input).and_then(|args| call(&function, args));
        answer.map(|answer| answer.to_string().into_bytes()).map_err(|error| error.to_string())
    }
}

type Strings = Vec<String>;
type Bytes = Vec<u8>;
type Pairs = Vec<(String, Bytes)>;

fn call(function: &str, args: Value) -> serde_json::Result<Value> {
    macro_rules! with {
        (|$($name:ident: $kind:ty),*| $body:expr) => {{
            let ($($name,)*): ($($kind,)*) = serde_json::from_value(args)?;
            serde_json::to_value($body)
        }};
    }
    // What both drafts of wasi:keyvalue have.
    macro_rules! keyvalue {
        ($draft:ident, $function:expr) => {{
            use $draft::{atomics, batch, store::open};
            match $function {
                "open" => with!(|b: String| open(&b).map(drop)),
                "open-all" => with!(|all: Strings| all.iter().try_for_each(|b| open(b).map(drop))),
                "get" => with!(|b: String, k: String| open(&b).and_then(|b| b.get(&k))),
                "set" => {
                    with!(|b: String, k: String, v: Bytes| open(&b).and_then(|b| b.set(&k, &v)))
                }
                "delete" => with!(|b: String, k: String| open(&b).and_then(|b| b.delete(&k))),
                "exists" => with!(|b: String, k: String| open(&b).and_then(|b| b.exists(&k))),
                "increment" => with!(|b: String, k: String, by: _| {
                    open(&b).and_then(|b| atomics::increment(&b, &k, by))
                }),
                "get-many" => {
                    with!(|b: String, k: Strings| open(&b).and_then(|b| batch::get_many(&b, &k)))
                }
                "set-many" => {
                    with!(|b: String, p: Pairs| open(&b).and_then(|b| batch::set_many(&b, &p)))
                }
                "delete-many" => {
                    with!(|b: String, k: Strings| open(&b).and_then(|b| batch::delete_many(&b, &k)))
                }
                _ => Err(serde::de::Error::custom("there is no such function")),
            }
        }};
    }

    match function.split_once('.').unwrap_or_default() {
        ("storage", "get") => with!(|n: String, k: String| storage::get(&n, &k)),
        ("storage", "get-many") => with!(|n: String, k: Strings| storage::get_many(&n, &k)),
        ("storage", "put") => with!(|n: String, k: String, v: Bytes, options: Option<_>| {
            storage::put(&n, &k, &v, options.as_ref())
        }),
        ("storage", "delete") => {
            with!(|n: String, k: String, guard: Option<_>| storage::delete(&n, &k, guard.as_ref()))
        }
        ("storage", "list") => {
            with!(|n: String, options: Option<_>| storage::list(&n, options.as_ref()))
        }
        ("storage", "increment") => {
            with!(|n: String, k: String, by: _, expiry: _| storage::increment(&n, &k, by, expiry))
        }
        ("storage", "expire") => with!(|n: String, k: String, expiry: _, guard: Option<_>| {
            storage::expire(&n, &k, expiry, guard.as_ref())
        }),
        ("storage", "transact") => with!(|steps: Vec<_>| storage::transact(&steps)),
        ("storage", "delete-prefix") => {
            with!(|n: String, p: String| storage::delete_prefix(&n, &p))
        }
        ("storage", "usage") => plain(storage::usage()),

        ("settings", "get") => with!(|name: String| settings::get(&name)),
        ("settings", "get-all") => plain(settings::get_all()),
        ("settings", "set") => with!(|name: String, value: String| settings::set(&name, &value)),
        ("settings", "delete") => with!(|name: String| settings::delete(&name)),

        ("secrets", "get") => with!(|name: String| secrets::get(&name)),
        ("secrets", "names") => plain(secrets::names()),
        ("secrets", "set") => with!(|name: String, value: Bytes| secrets::set(&name, &value)),
        ("secrets", "delete") => with!(|name: String| secrets::delete(&name)),

        ("objects", "create") => with!(|t: String, value: String| objects::create(&t, &value)),
        ("objects", "get") => with!(|t: String, id: String| objects::get(&t, &id)),
        ("objects", "update") => with!(|t: String, id: String, value: String, guard: Option<_>| {
            objects::update(&t, &id, &value, guard.as_ref())
        }),
        ("objects", "delete") => {
            with!(|t: String, id: String, guard: Option<_>| objects::delete(
                &t,
                &id,
                guard.as_ref()
            ))
        }
        ("objects", "query") => {
            with!(|t: String, options: Option<_>| objects::query(&t, options.as_ref()))
        }

        ("log", "log") => with!(|level: _, message: String| log::log(level, &message)),
        ("logging", "log") => {
            with!(|level: _, context: String, text: String| logging::log(level, &context, &text))
        }
        ("config", "get") => with!(|key: String| config::get(&key)),
        ("config", "get-all") => plain(config::get_all()),

        ("draft", "list-keys") => with!(|b: String, cursor: _| {
            draft::store::open(&b).and_then(|b| b.list_keys(cursor))
        }),
        ("draft", function) => keyvalue!(draft, function),
        ("draft2", "list-keys") => with!(|b: String, cursor: Option<String>| {
            draft2::store::open(&b).and_then(|b| b.list_keys(cursor.as_deref()))
        }),
        ("draft2", "swap") => with!(|b: String, k: String, meanwhile: Vec<_>, value: Bytes| {
            swap(&b, &k, meanwhile, &value)
        }),
        ("draft2", function) => keyvalue!(draft2, function),
        _ => Err(serde::de::Error::custom("there is no such function")),
    }
}

fn plain(result: impl Serialize) -> serde_json::Result<Value> {
    serde_json::to_value(result)
}

/// Reads a key, then sets it to each of `meanwhile` (none deletes it), and swaps until that
/// works. It answers with what each attempt had read.
fn swap(
    bucket: &str,
    key: &str,
    meanwhile: Vec<Option<Bytes>>,
    value: &[u8],
) -> Result<Value, draft2::store::Error> {
    use draft2::atomics::{Cas, CasError, swap};

    let bucket = draft2::store::open(bucket)?;
    let mut cas = Cas::new(&bucket, key)?;
    for change in meanwhile {
        change.map_or_else(|| bucket.delete(key), |value| bucket.set(key, &value))?;
    }
    let mut readings = Vec::new();
    loop {
        readings.push(cas.current()?);
        match swap(cas, value) {
            Ok(()) => return Ok(json!(readings)),
            Err(CasError::CasFailed(fresh)) => cas = fresh,
            Err(CasError::StoreError(error)) => return Err(error),
        }
    }
}
