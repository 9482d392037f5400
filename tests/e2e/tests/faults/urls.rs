//! The URLs, variables and files that say where a database is.

use std::{
    fs,
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::free_port;

use crate::secured::{PASSWORD, Server, assert_as_psql, assert_refused, assert_works, talkative};

#[test]
fn a_url_that_psql_takes_works() {
    let server = Server::start();
    server.postgres.execute("CREATE ROLE cubby SUPERUSER LOGIN PASSWORD 's3cret+b'");
    // The kernel accepts for it, and nothing ever answers.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (silent, closed) = (listener.local_addr().unwrap(), free_port());
    let plain = "postgres://postgres@127.0.0.1:PORT/postgres";
    for url in [
        &format!("{plain}?connect_timeout=10"),
        &format!("{plain}?target_session_attrs=read-write"),
        &format!("{plain}?keepalives=1&keepalives_idle=30&tcp_user_timeout=9000"),
        &format!("{plain}?gssencmode=disable&sslcompression=0&client_encoding=LATIN1"),
        &format!("postgres://postgres@127.0.0.1:{closed},127.0.0.1:PORT/postgres"),
        &format!("postgres://postgres@{silent},127.0.0.1:PORT/postgres?connect_timeout=3"),
        &format!("postgresql://?host=127.0.0.1,127.0.0.1&port={closed},PORT&user=postgres"),
        "postgres://cubby@/postgres?host=DIR&port=PORT",
        "postgres://cubby@:PORT/postgres?host=DIR&sslmode=require",
        "postgres://cubby@127.0.0.1:PORT/postgres?password=s3cret+b",
        "postgres://cubby:s3cret+b@127.0.0.1:PORT/postgres?channel_binding=require",
    ] {
        assert_as_psql(&server.at(url), None);
    }
    assert_works(&server.at(&format!("{plain}?load_balance_hosts=random")));

    let variables = [("PGHOST", "DIR"), ("PGPORT", "PORT"), ("PGUSER", "postgres")];
    let set = |cli: Cli, (name, value)| cli.env(name, server.fill_in(value));
    assert_as_psql(&variables.into_iter().fold(server.at("postgres://"), set), None);

    let read_only = "options=-c%20default_transaction_read_only%3Don";
    assert_as_psql(&server.with(read_only), None);
    let writable = server.with(&format!("{read_only}&target_session_attrs=read-write"));
    assert_as_psql(&writable, Some("it is read-only"));
    let stranger = server.with("host=DIR&requirepeer=stranger");
    assert_as_psql(&stranger, Some("`requirepeer` is stranger"));
    assert_as_psql(&server.with("conect_timeout=10"), Some("did you mean `connect_timeout`?"));
    assert_refused(&server.with("sslpassword=s3cret"), "`sslpassword` is not supported");
}

#[test]
fn a_password_file_and_a_service_file_are_read_and_never_shown() {
    let server = Server::start();
    let cli = server.at("postgres://encrypted@127.0.0.1:PORT/postgres");
    assert_as_psql(&cli, Some(".pgpass cannot be read"));
    let file = cli.write(".pgpass", "127.0.0.1:s3cret\n*:*:*:s3cret\n*:nonsense:*:*:s3cret\n");
    set_mode(&file, 0o600);
    assert_as_psql(&cli, Some(".pgpass has no line for"));
    let line = format!("127.0.0.1:*:postgres:encrypted:{}\n", PASSWORD.replace(':', "\\:"));
    fs::write(&file, fs::read_to_string(&file).unwrap() + &line).unwrap();
    assert_as_psql(&cli, None);
    set_mode(&file, 0o644);
    assert_refused(&cli, "chmod 600");

    let cli = server.at("postgres://127.0.0.1:PORT?service=own");
    let service = format!(
        "[other]\nuser=nobody\n[own]\nuser=encrypted\ndbname=postgres\npassword={PASSWORD}\n"
    );
    cli.write(".pg_service.conf", &service);
    assert_as_psql(&cli, None);
    cli.write(".pg_service.conf", service + "s3cret\n");
    assert_refused(&cli, "line 7 of");
}

#[test]
fn a_tilde_is_the_home_folder() {
    let in_home = |cli: Cli| {
        let home = cli.path().join("home");
        cli.env("HOME", home).env("CUBBYHOLE_CACHE_DIR", "~/cache")
    };
    let cli = in_home(Cli::at("sqlite:~/a.db"));
    cli.ok(&["demo"]);
    assert!(cli.path().join("home/a.db").is_file() && cli.path().join("home/cache").is_dir());
    assert!(!cli.path().join("~").exists());

    let cli = in_home(Cli::new());
    cli.write("etc/config.toml", "database_url = 'sqlite:~/b.db'");
    cli.ok(&["tenant", "list", "--config", "etc/config.toml"]);
    assert!(cli.path().join("home/b.db").is_file());
    assert_refused(&talkative("sqlite:~ann/a.db"), "only `~/`");
}

#[test]
fn data_in_a_folder_named_tilde_keeps_opening() {
    let cli = talkative("sqlite:~/a.db");
    cli.ok(&["tenant", "create", "acme", "--database", "sqlite:./~/a.db"]);
    assert_eq!(cli.json(&["tenant", "list"])[0]["name"], "acme");
}

#[test]
fn a_new_sqlite_file_is_its_owners_alone() {
    let mode = |path: PathBuf| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    for (cli, folder) in [(Cli::new(), ".cubbyhole"), (Cli::at("sqlite:data/cubbyhole.db"), "data")]
    {
        let (_runner, folder) = (Serve::start(&cli, &[]), cli.path().join(folder));
        let files = ["", "-wal", "-shm"].map(|end| mode(folder.join(format!("cubbyhole.db{end}"))));
        assert_eq!((mode(folder.clone()), files), (0o700, [0o600; 3]));

        set_mode(&folder.join("cubbyhole.db"), 0o660);
        cli.ok(&["tenant", "create", "acme"]);
        assert_eq!(mode(folder.join("cubbyhole.db")), 0o660, "the operator's choice was undone");
    }
}

fn set_mode(file: &Path, mode: u32) {
    fs::set_permissions(file, fs::Permissions::from_mode(mode)).unwrap();
}
