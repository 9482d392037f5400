//! Every function of `wasi:keyvalue@0.2.0-draft` within one request, and what each answered.

use std::fmt::Debug;

use wasmcloud_component::wasi::keyvalue::{
    atomics::increment,
    batch::{delete_many, get_many, set_many},
    store::{self, Bucket, Error},
};

pub fn run() -> String {
    let mut lines = String::new();
    let mut note = |what: &str, answer: String| lines += &format!("{what}: {answer}\n");
    let names = |names: &[&str]| names.iter().map(|name| (*name).to_owned()).collect::<Vec<_>>();

    note("open an unknown bucket", show(store::open("No Such Bucket").map(drop)));
    let bucket = match store::open("") {
        Ok(bucket) => bucket,
        Err(error) => return show::<()>(Err(error)),
    };
    let text = |key: &str| bucket.get(key).map(|value| value.map(lossy));

    note("get nothing", show(text("a")));
    note("exists nothing", show(bucket.exists("a")));
    note("delete nothing", show(bucket.delete("a")));
    note("set", show(bucket.set("a", b"one")));
    note("get", show(text("a")));
    note("exists", show(bucket.exists("a")));
    note("set again", show(bucket.set("a", b"two")));
    note("get again", show(text("a")));
    note("set empty", show(bucket.set("empty", b"")));
    note("get empty", show(text("empty")));
    note("set bytes", show(bucket.set("ü/%_*", &[0, 255, 10])));
    note("get bytes", show(bucket.get("ü/%_*")));

    note("increment nothing", show(increment(&bucket, "n", 5)));
    note("increment", show(increment(&bucket, "n", 37)));
    note("increment by zero", show(increment(&bucket, "n", 0)));
    note("get a counter", show(text("n")));
    note("set a counter", show(bucket.set("n", b"100")));
    note("increment what was set", show(increment(&bucket, "n", 1)));
    note("increment text", show(increment(&bucket, "a", 1)));
    note("increment too far", show(increment(&bucket, "n", u64::MAX)));
    note("get after the failures", show(text("a").and_then(|a| Ok((a, text("n")?)))));

    let pairs = [("x", "1"), ("y", "2"), ("x", "3")].map(|(key, value)| (key.into(), value.into()));
    note("set many", show(set_many(&bucket, &pairs)));
    note("set none", show(set_many(&bucket, &[])));
    let many = |keys: &[&str]| {
        let found = get_many(&bucket, &names(keys))?.into_iter();
        Ok(found.map(|pair| pair.map(|(key, value)| (key, lossy(value)))).collect::<Vec<_>>())
    };
    note("get many", show(many(&["y", "missing", "x", "y"])));
    note("get none", show(many(&[])));
    note("list", show(keys(&bucket)));
    note("delete many", show(delete_many(&bucket, &names(&["x", "y", "missing", "n"]))));
    note("delete none", show(delete_many(&bucket, &[])));
    note("delete", show(bucket.delete("a")));
    note("list again", show(keys(&bucket)));
    note("delete the rest", show(delete_many(&bucket, &names(&["empty", "ü/%_*"]))));
    note("list nothing", show(keys(&bucket)));
    lines
}

/// Sorted, since the standard leaves their order open.
fn keys(bucket: &Bucket) -> Result<Vec<String>, Error> {
    let (mut keys, mut cursor) = (Vec::new(), None);
    loop {
        let page = bucket.list_keys(cursor)?;
        keys.extend(page.keys);
        cursor = page.cursor;
        if cursor.is_none() {
            keys.sort();
            return Ok(keys);
        }
    }
}

fn lossy(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

/// An error's case, without the words that each host chooses for itself.
fn show<T: Debug>(result: Result<T, Error>) -> String {
    match result {
        Ok(value) => format!("{value:?}"),
        Err(Error::NoSuchStore) => "no-such-store".to_owned(),
        Err(Error::AccessDenied) => "access-denied".to_owned(),
        Err(Error::Other(_)) => "other".to_owned(),
    }
}
