//! What a guest is told of its call.

use cubbyhole_rules::{Caller, NewJob};
use cubbyhole_runtime::CallOptions;
use cubbyhole_testkit::{Backend, eventually, on_both};
use http::Request;
use http_body_util::{BodyExt, Full};
use serde_json::{Value, json};

use super::{FUNCTIONS, HOUR, Worker, parse};

on_both!(
    each_call_of_a_warm_instance_has_its_own_context,
    a_job_is_told_its_attempt_and_leaves_nothing_to_the_next_call,
    a_chain_of_jobs_keeps_the_first_caller,
);

fn as_user(user: Option<&str>) -> CallOptions {
    let mut options = CallOptions::default();
    options.caller = user.map(|user| Caller::new(json!({"user": user}).to_string()).unwrap());
    options.request_id = user.map(|user| format!("request-of-{user}").into());
    options
}

fn context_of_call(install: &str, user: Option<&str>) -> Value {
    json!({
        "tenant": "acme",
        "install": install,
        "version": "1.0.0",
        "requestId": user.map(|user| format!("request-of-{user}")),
        "caller": user.map(|user| json!({"user": user})),
        "reason": "call",
        "job": null,
        "intendedAt": null,
    })
}

async fn each_call_of_a_warm_instance_has_its_own_context(backend: Backend) {
    let host = Worker::on(backend).await.host;
    for (name, is_atomic) in [("atomic", true), ("plain", false)] {
        // It asks for no capability.
        let fields = json!({"name": name, "capabilities": [], "atomic": is_atomic, "warm": true});
        host.add("script", fields).await;
        let scope = host.install_as("acme", name, name).await;
        let users = [Some("ada"), None, Some("bob")].into_iter();
        let turns = users.flat_map(|user| [(user, false), (user, true)]).cycle();
        for (calls, (user, is_request)) in (1..).zip(turns.take(12)) {
            let (script, options) = ("calls; context", as_user(user));
            let answer = if is_request {
                let request = Request::get("/").header("x-script", script).body(Full::from(""));
                let response = host.runtime.handle_http(&scope, request.unwrap(), options).await;
                let body = response.unwrap().collect().await.unwrap().to_bytes();
                // A plain guest goes on after its response, and only then is free for the next call.
                let is_idle = async || host.runtime.stats().running == 0;
                eventually("the guest to return", is_idle).await;
                String::from_utf8(body.into()).unwrap()
            } else {
                host.call_with(&scope, "any", script, options).await.unwrap()
            };
            let (count, context) = answer.split_once(' ').unwrap();
            assert_eq!(count, calls.to_string(), "one instance takes them all");
            assert_eq!(parse(context), context_of_call(name, user));
        }
    }
}

async fn a_job_is_told_its_attempt_and_leaves_nothing_to_the_next_call(backend: Backend) {
    let it = Worker::on(backend).await;
    for function in FUNCTIONS {
        let mut job = NewJob::new(function, "fail-until 2; context; keep told");
        (job.caller, job.attempts) = (as_user(Some("ada")).caller, Some(3));
        let id = it.scope.enqueue(&job).await.unwrap();
        it.run_due().await;
        it.advance(HOUR);
        it.run_due().await;

        let mut expected = context_of_call("script", Some("ada"));
        (expected["reason"], expected["requestId"]) = (json!("job"), json!(id));
        expected["job"] = json!({"id": id, "attempt": 2, "maxAttempts": 3});
        assert_eq!(parse(&it.stored("told").await.unwrap()), expected);
        assert_eq!(parse(&it.call(function, "context").await), context_of_call("script", None));
    }
}

async fn a_chain_of_jobs_keeps_the_first_caller(backend: Backend) {
    let it = Worker::on(backend).await;
    let _dispatcher = it.start();
    for (first, user) in [("atomic", Some("ada")), ("plain", None), ("plain", Some("bob"))] {
        let chain = "enqueue plain {enqueue atomic {enqueue plain {context; keep told}}}";
        it.host.call_with(&it.scope, first, chain, as_user(user)).await.unwrap();
        it.attempts(3).await;
        let told = parse(&it.stored("told").await.unwrap());
        assert_eq!(told["caller"], json!(user.map(|user| json!({"user": user}))));
    }
}
