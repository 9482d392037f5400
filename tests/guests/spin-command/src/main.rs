//! A command on Spin's own variant of `wasi:keyvalue@0.2.0-draft2`, and its `wasi:config`.

use spin_sdk::experimental::wasi::{
    config,
    keyvalue::{atomics, batch, store},
};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let bucket = store::open("default")?;
    batch::set_many(&bucket, &[("a".into(), b"1".into()), ("b".into(), b"2".into())])?;
    println!("increment {}", atomics::increment(&bucket, "a", -3)?);

    let cas = atomics::Cas::new(&bucket, "b")?;
    println!("swap {}", atomics::swap(cas, b"swapped").is_ok());

    for (key, value) in batch::get_many(&bucket, &["b".into(), "missing".into(), "a".into()])? {
        println!("{key} {:?}", value.map(String::from_utf8).transpose()?);
    }
    println!("keys {:?}", bucket.list_keys(None)?.keys);
    println!("config {:?}", config::store::get_all()?);
    Ok(())
}
