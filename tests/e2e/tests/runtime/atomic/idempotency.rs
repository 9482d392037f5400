//! Idempotency keys.

use cubbyhole_runtime::{
    CallError, CallOptions,
    IdempotencyStatus::{self, Ignored, Replayed, Stored},
    Limit,
};
use cubbyhole_testkit::{Backend, on_both};

use super::Scripted;
use crate::host::assert_contains;

on_both!(a_repeat_gets_the_stored_answer_and_runs_no_guest, only_a_small_success_is_stored);

async fn call(
    it: &Scripted,
    function: &str,
    script: &str,
    key: &str,
) -> Result<(String, IdempotencyStatus), CallError> {
    let mut options = CallOptions::default();
    options.idempotency_key = Some(key.to_owned());
    let answer = it.host.runtime.call_with_status(&it.scope, function, script.as_bytes(), options);
    let answer = answer.await?;
    Ok((String::from_utf8(answer.output).unwrap(), answer.idempotency.unwrap()))
}

async fn a_repeat_gets_the_stored_answer_and_runs_no_guest(backend: Backend) {
    let it = Scripted::on(backend).await;
    assert_eq!(call(&it, "run", "add n", "a").await, Ok(("1".into(), Stored)));
    assert_eq!(call(&it, "run", "add n", "a").await, Ok(("1".into(), Replayed)));
    assert_eq!(call(&it, "run", "add m", "a").await, Err(CallError::IdempotencyKeyReused));
    assert_eq!(call(&it, "other", "add n", "a").await, Err(CallError::IdempotencyKeyReused));
    assert_eq!(it.run("get n; list; calls").await.unwrap(), "1 n 2");

    assert_eq!(call(&it, "run", "add n", &"é".repeat(255)).await, Ok(("2".into(), Stored)));
    assert_contains(call(&it, "run", "add n", "").await.unwrap_err(), "1 to 255 characters");
    assert_contains(call(&it, "run", "add n", &"é".repeat(256)).await.unwrap_err(), "is 255");
    assert_eq!(call(&it, "plain", "add n", "a").await, Ok(("3".into(), Ignored)));
    assert_eq!(call(&it, "plain", "add n", "").await, Ok(("4".into(), Ignored)));
}

async fn only_a_small_success_is_stored(backend: Backend) {
    let it = Scripted::on(backend).await;
    let script = "add n; if open - fail";
    assert_eq!(call(&it, "run", script, "a").await.unwrap_err().code(), "failed");
    it.run("put open yes").await.unwrap();
    assert_eq!(call(&it, "run", script, "a").await, Ok(("1".into(), Stored)));

    let large = call(&it, "run", "put mark 1; output 65537", "b").await.unwrap_err();
    assert_eq!(large, CallError::Limit(Limit::StoredAnswer(65536)));
    assert_eq!(it.stored("mark").await, None);
    for status in [Stored, Replayed] {
        assert_eq!(call(&it, "run", "output 65536", "b").await, Ok(("x".repeat(65536), status)));
    }
}
