//! The commands of the page on operating. `cli/manual.rs` reads its config file.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use cubbyhole_e2e::{Cli, binary};
use cubbyhole_testkit::{Backend, Database, repository};
use reqwest::blocking::Client;

use crate::page::{examples, run, serve, swap};

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn token_in(output: &str) -> &str {
    output.lines().find(|line| line.starts_with("cub_")).expect(output)
}

#[test]
fn the_first_runner_takes_the_first_token() {
    let ([start, _, _], database) =
        (examples("operating.md", "sh"), Database::new(Backend::Postgres));
    let url = format!("'{}'", database.url());
    let cli = Cli::new();
    let (runner, admin) =
        serve(&cli, &swap(&start, "postgres://cubbyhole@localhost/cubbyhole", &url));
    let request = Client::new().get(format!("{admin}/v1/tenants"));
    assert_eq!(request.bearer_auth(token_in(&runner.stdout())).send().unwrap().status(), 200);
}

#[test]
fn the_example_master_key_is_private_and_seals_a_secret() {
    let ([_, make_key, _], cli) = (examples("operating.md", "sh"), Cli::at("sqlite:data.db"));
    let store = "cubbyhole demo
        echo sesame | cubbyhole secrets set demo-acme/demo-counter door --master-key-file master.key";
    let outcome = run(&cli, &format!("{make_key}{store}"));
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    let file = cli.path().join("master.key");
    assert_eq!(mode(&file), 0o600);

    let key = fs::read(&file).unwrap();
    assert_ne!(run(&cli, &make_key).code, Some(0));
    assert_eq!(fs::read(&file).unwrap(), key, "a second try replaced the key");
}

/// Runs in a folder that stands for `/`, as whoever runs the tests, and so without the two
/// commands that would change this machine.
#[test]
fn the_installation_leaves_a_working_service_folder() {
    let ([_, _, steps], cli) = (examples("operating.md", "sh"), Cli::new());
    let root = cli.path().display();
    let rooted = |text: &str| {
        let folders = ["/usr/local/bin", "/var/lib", "/etc"];
        folders.iter().fold(text.to_owned(), |text, at| text.replace(at, &format!("{root}{at}")))
    };
    for name in ["packaging/config.toml", "packaging/cubbyhole.service"] {
        cli.write(name, rooted(&fs::read_to_string(repository().join(name)).unwrap()));
    }
    for folder in ["usr/local/bin", "etc/systemd/system"] {
        fs::create_dir_all(cli.path().join(folder)).unwrap();
    }
    let steps = steps.lines().filter(|l| !l.starts_with("useradd") && !l.starts_with("systemctl"));
    let mut script = rooted(&steps.collect::<Vec<_>>().join("\n"));
    for owner in ["-o cubbyhole ", "-g cubbyhole ", "runuser -u cubbyhole -- "] {
        script = swap(&script, owner, "");
    }
    let script = swap(&script, "target/release/cubbyhole", binary().to_str().unwrap());
    let outcome = run(&cli, &script);
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    let key_file = cli.path().join("var/lib/cubbyhole/master.key");
    assert_eq!(mode(&key_file), 0o600);

    let kept = || {
        [&key_file, &cli.path().join("etc/cubbyhole/config.toml")]
            .map(fs::read_to_string)
            .map(Result::unwrap)
    };
    let first = kept();
    cli.write("packaging/config.toml", "log = 'debug'");
    assert_eq!(run(&cli, &script).code, Some(0));
    assert_eq!(kept(), first, "installing again replaced the key or the config");

    let (_runner, admin) = serve(&cli, "cubbyhole serve --config etc/cubbyhole/config.toml");
    let request = Client::new().get(format!("{admin}/v1/tenants"));
    assert_eq!(request.bearer_auth(token_in(&outcome.stdout)).send().unwrap().status(), 200);
}
