//! The JavaScript and Python examples, as jco and componentize-py make them by default, under
//! the host's default limits. They are one extension, so one test holds both to the same answers.

use cubbyhole_e2e::{Cli, Outcome};
use cubbyhole_testkit::guest_arg;
use serde_json::{Value, json};

const INSTALL: &str = "acme/links";

struct Shortlinks(Cli);

impl Shortlinks {
    fn install(name: &str) -> Self {
        let cli = Cli::new();
        // This compiles a whole interpreter, which a busy machine may take minutes over.
        let mut add = cli.spawn(&["extension", "add", &guest_arg(name)]);
        assert!(add.wait_without_limit().success());
        cli.ok(&["tenant", "create", "acme"]);
        cli.ok(&["install", "acme", name, "--as", "links"]);
        Self(cli)
    }

    fn run(&self, function: &str, input: &str) -> Outcome {
        self.0.run(&["call", INSTALL, function, "--input", input])
    }

    #[track_caller]
    fn call(&self, function: &str, input: Value) -> Value {
        let outcome = self.run(function, &input.to_string());
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
        serde_json::from_str(&outcome.stdout).unwrap()
    }

    /// The call must fail with the extension's own message, not with a trap.
    #[track_caller]
    fn refuses(&self, function: &str, input: impl ToString, message: &str) -> String {
        let outcome = self.run(function, &input.to_string());
        assert!(outcome.code == Some(1) && outcome.stderr.contains(message), "{outcome:?}");
        assert!(!outcome.stderr.contains("trap"), "{outcome:?}");
        outcome.stderr
    }

    fn keeps_state(&self) {
        let link =
            json!({"code": "ü🦀", "url": "https://a.example", "owner": "Ann", "ttlSeconds": 9999});
        let made = self.run("shorten", &link.to_string());
        assert_eq!(made.stdout.trim(), r#"{"link":"https://go.example/ü🦀"}"#, "{made:?}");
        assert!(made.stderr.contains("Ann made ü🦀"), "{made:?}");
        self.refuses("shorten", link, "the code \"ü🦀\" is taken");

        let code = json!({"code": "ü🦀"});
        assert_eq!(
            self.call("follow", code.clone()),
            json!({"url": "https://a.example", "visits": 1})
        );
        self.call("retarget", json!({"code": "ü🦀", "url": "https://b.example"}));
        assert_eq!(self.call("follow", code), json!({"url": "https://b.example", "visits": 2}));
        assert_eq!(
            self.call("owned", json!({"owner": "ann"})),
            json!([{"code": "ü🦀", "url": "https://b.example", "expires": true}])
        );
    }

    fn reads_every_page_and_a_secret(&self) {
        let line = |number| {
            let (key, value) = (format!("old-{number:03}"), json!({"url": "https://c.example"}));
            let metadata = json!({"owner": "bob"});
            json!({"namespace": "links", "key": key, "value": value, "metadata": metadata})
        };
        self.0
            .write("seed.jsonl", (0..250).map(|n| line(n).to_string() + "\n").collect::<String>());
        self.0.ok(&["seed", INSTALL, "seed.jsonl"]);
        let owned = self.call("owned", json!({"owner": "bob"}));
        assert_eq!(owned.as_array().unwrap().len(), 250);
        assert_eq!(
            owned[249],
            json!({"code": "old-249", "url": "https://c.example", "expires": false})
        );

        let purge = json!({"prefix": "old-", "key": "sesame"});
        self.refuses("purge", &purge, "that is not the admin key");
        let set = self.0.run_with_input(&["secrets", "set", INSTALL, "admin_key"], "sesame");
        assert_eq!(set.code, Some(0), "{set:?}");
        assert_eq!(self.call("purge", purge), json!({"removed": 250}));
    }

    fn names_the_cause_of_each_failure(&self) {
        let link = |field: &str, value: Value| {
            let mut link = json!({"code": "new", "url": "https://a.example", "owner": "ann"});
            link[field] = value;
            link
        };
        self.refuses("nothing", "{}", "this extension has `shorten`, `follow`");
        self.refuses("shorten", link("url", json!("ftp://a.example")), "schema");
        let huge = json!(format!("https://{}", "a".repeat(70_000)));
        self.refuses("shorten", link("url", huge), "and the limit is 65536");
        self.refuses("shorten", link("code", json!(7)), "the key must be a string");
        for ttl in [json!(-1), json!(1.5), json!(4_294_967_297_u64)] {
            self.refuses("shorten", link("ttlSeconds", ttl), "2,147,483,647");
        }
        let bug = self.refuses("owned", json!({"owner": 7}), "Error: ");
        assert!(bug.contains("owned"), "the author is shown no stack:\n{bug}");

        self.0.ok(&["quota", "set", INSTALL, "--namespace", "links", "--max-keys", "1"]);
        let full = "the write would pass the namespace's quota of 1 key; 1 in use";
        self.refuses("shorten", link("code", json!("new")), full);
        self.refuses("follow", json!({"code": "new"}), "there is no link \"new\"");

        self.0.ok(&["configure", INSTALL, "--deny", "storage"]);
        self.refuses("follow", json!({"code": "new"}), "not granted the `storage` capability");
    }
}

fn works(name: &str) {
    let links = Shortlinks::install(name);
    links.keeps_state();
    links.reads_every_page_and_a_secret();
    links.names_the_cause_of_each_failure();
}

#[test]
fn a_component_from_jco_runs_with_default_limits() {
    works("shortlinks-js");
}

#[test]
fn a_component_from_componentize_py_runs_with_default_limits() {
    works("shortlinks-python");
}
