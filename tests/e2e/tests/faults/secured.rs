//! A Postgres with certificates and passwords, and commands that try to get in.

use std::{fs, path::PathBuf, process::Command};

use cubbyhole_e2e::{Cli, Outcome};
use cubbyhole_testkit::{Folder, Postgres, Process, drop_root, tool};

pub const PASSWORD: &str = "s3cret:p@ss/w#rd";
pub const PASSWORD_IN_URL: &str = "s3cret%3Ap%40ss%2Fw%23rd";
/// What every spelling of every password here contains.
pub const TELLTALE: &str = "s3cret";
pub const NEW_KEY: &str = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// Each role but `postgres` has one way in.
const RULES: &str = "
    local all all trust
    host all postgres 127.0.0.1/32 trust
    host all cubby 127.0.0.1/32 scram-sha-256
    hostssl all encrypted 127.0.0.1/32 scram-sha-256
    hostnossl all unencrypted 127.0.0.1/32 scram-sha-256
    host all hashed 127.0.0.1/32 md5
    host all bare 127.0.0.1/32 password
    hostssl all certified 127.0.0.1/32 cert
";

/// Its folder has its socket, the roots `authority` and `stranger`, and its certificate `server`,
/// which `authority` issued for 127.0.0.1.
pub struct Server {
    pub postgres: Postgres,
    pub folder: Folder,
}

impl Server {
    pub fn start() -> Self {
        let folder = Folder::new();
        fs::write(folder.path().join("hba.conf"), RULES).unwrap();
        for root in ["authority", "stranger"] {
            let files = format!("-keyout {root}.key -out {root}.crt");
            openssl(&folder, &format!("req -x509 {NEW_KEY} -subj /CN={root} {files}"));
        }
        issue(&folder, "server", "authority");
        let settings = settings(&folder, "server");
        let server =
            Self { postgres: Postgres::start_with(&settings.each_ref().map(|s| &**s)), folder };
        let role = |name| format!("CREATE ROLE {name} SUPERUSER LOGIN PASSWORD '{PASSWORD}';");
        let roles = ["encrypted", "unencrypted", "bare", "certified"].map(role).concat();
        server
            .postgres
            .execute(&format!("{roles} SET password_encryption = md5; {}", role("hashed")));
        server
    }

    /// Ends every session, and shows this certificate from now on.
    pub fn present(&mut self, certificate: &str) {
        let settings = settings(&self.folder, certificate);
        self.postgres.restart_with(&settings.each_ref().map(|setting| &**setting));
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Puts in its `PORT`, its folder for `DIR`, and the `PASSWORD`.
    pub fn fill_in(&self, text: &str) -> String {
        text.replace("PORT", &self.postgres.port().to_string())
            .replace("PASSWORD", PASSWORD_IN_URL)
            .replace("DIR", self.folder.path().to_str().unwrap())
    }

    /// Commands as the role that must use TLS, with these parameters.
    pub fn with(&self, parameters: &str) -> Cli {
        self.at(&format!("postgres://encrypted:PASSWORD@127.0.0.1:PORT/postgres?{parameters}"))
    }

    pub fn at(&self, url: &str) -> Cli {
        talkative(&self.fill_in(url))
    }
}

fn settings(folder: &Folder, certificate: &str) -> [String; 7] {
    let folder = folder.path().display();
    [
        "fsync=off".into(),
        "ssl=on".into(),
        format!("ssl_cert_file={folder}/{certificate}.crt"),
        format!("ssl_key_file={folder}/{certificate}.key"),
        format!("ssl_ca_file={folder}/authority.crt"),
        format!("hba_file={folder}/hba.conf"),
        format!("unix_socket_directories={folder}"),
    ]
}

/// Makes a certificate with this common name, for 127.0.0.1.
pub fn issue(folder: &Folder, name: &str, root: &str) {
    let issuer = format!("-CA {root}.crt -CAkey {root}.key");
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    let files = format!("-keyout {name}.key -out {name}.crt");
    openssl(folder, &format!("req -x509 {NEW_KEY} -subj /CN={name} {issuer} {leaf} {files}"));
}

pub fn openssl(folder: &Folder, words: &str) {
    let mut openssl = Command::new(tool("openssl"));
    drop_root(openssl.args(words.split(' ')), folder.path());
    let outcome = Outcome::of(Process::spawn(&mut openssl));
    assert_eq!(outcome.code, Some(0), "{words}: {outcome:?}");
}

/// With every library's every line in the log, and its own folder for a home.
pub fn talkative(url: &str) -> Cli {
    let cli = Cli::at(url).env("CUBBYHOLE_LOG", "trace,cranelift=off,wasmtime=off,regalloc2=off");
    let home = cli.path().to_owned();
    cli.env("HOME", home)
}

#[track_caller]
pub fn assert_works(cli: &Cli) {
    let outcome = cli.run(&["tenant", "list"]);
    assert!(outcome.code == Some(0) && !outcome.stderr.contains(TELLTALE), "{outcome:?}\n{cli:?}");
}

#[track_caller]
pub fn assert_refused(cli: &Cli, cause: &str) {
    let Outcome { code, stderr, .. } = cli.run(&["tenant", "list"]);
    let is_told = stderr.contains(cause) && !stderr.contains(TELLTALE);
    assert!(code == Some(1) && is_told, "expected {cause:?} in:\n{stderr}\n{cli:?}");
}

/// Whether libpq gets in with the same URL and environment.
pub fn psql_gets_in(cli: &Cli) -> bool {
    let mut shell = cli.program("sh");
    shell.args(["-c", r#"exec "$0" -Xw -c 'SELECT 1' "$CUBBYHOLE_DATABASE_URL""#]);
    Outcome::of(Process::spawn(shell.arg(Postgres::program("psql")))).code == Some(0)
}

/// Asserts that a command and `psql` both get in, or else that both are kept out.
#[track_caller]
pub fn assert_as_psql(cli: &Cli, refusal: Option<&str>) {
    match refusal {
        Some(cause) => assert_refused(cli, cause),
        None => assert_works(cli),
    }
    assert_eq!(psql_gets_in(cli), refusal.is_none(), "psql differs: {cli:?}");
}
