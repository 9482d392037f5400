//! The HTTP page of the manual is true.

use cubbyhole_e2e::binary;
use cubbyhole_testkit::{Backend, repository};

use crate::host::{Exchange, Host};

fn page() -> String {
    std::fs::read_to_string(repository().join("docs/http.md")).unwrap()
}

#[test]
fn its_example_runs() {
    let host = Host::start(Backend::Sqlite);
    let page = page();
    let script = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let mut shell = host.cli.program("sh");
    let folder = binary().parent().unwrap().display().to_string();
    shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    shell.env("ADMIN", host.serve.admin_url("")).env("PUBLIC", host.serve.url(""));
    let output = shell.env("NO_PROXY", "127.0.0.1").args(["-ec", script]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(printed.contains(r#""value":{"n": 1}"#), "{printed}");
}

#[tokio::test]
async fn it_names_every_error_code_and_metric() {
    let (host, page) = (Host::start(Backend::Sqlite), page());
    let document = host.admin_get("/openapi.json").await;
    for code in document["components"]["schemas"]["ErrorCode"]["enum"].as_array().unwrap() {
        assert!(page.contains(code.as_str().unwrap()), "{code}");
    }
    let metrics = host.admin("GET", "/metrics").reply().await.text();
    let names = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE cubbyhole_"));
    let names: Vec<_> = names.filter_map(|rest| rest.split(' ').next()).collect();
    assert!(names.len() > 10, "{metrics}");
    for name in names {
        assert!(page.contains(&format!("`{name}")), "{name}");
    }
}
