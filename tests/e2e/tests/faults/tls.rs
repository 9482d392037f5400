//! A connection is as safe as its URL says.

use std::fs;

use cubbyhole_e2e::Serve;
use cubbyhole_testkit::{Postgres, wait_until};
use reqwest::blocking;

use crate::secured::{
    NEW_KEY, Server, assert_as_psql, assert_refused, assert_works, issue, openssl, talkative,
};

const UNKNOWN_ROOT: Option<&str> = Some("UnknownIssuer");
const WRONG_NAME: Option<&str> = Some("not valid for name");

#[test]
fn a_given_root_is_checked_and_counts_alone() {
    let server = Server::start();
    let misnamed = "host=other.test&hostaddr=127.0.0.1&sslrootcert=DIR/authority.crt";
    for (parameters, refusal) in [
        ("sslmode=require", None),
        ("sslmode=require&sslrootcert=DIR/authority.crt", None),
        ("sslmode=require&sslrootcert=DIR/stranger.crt", UNKNOWN_ROOT),
        ("sslmode=prefer&sslrootcert=DIR/stranger.crt", UNKNOWN_ROOT),
        ("sslmode=verify-ca&sslrootcert=DIR/stranger.crt", UNKNOWN_ROOT),
        ("sslmode=verify-ca", Some("needs `sslrootcert`")),
        (&format!("sslmode=verify-ca&{misnamed}"), None),
        (&format!("sslmode=verify-full&{misnamed}"), WRONG_NAME),
        ("sslmode=verify-full&sslrootcert=DIR/authority.crt", None),
        ("sslmode=verify-full", UNKNOWN_ROOT),
        ("sslmode=verify-full&sslrootcert=DIR/missing.crt", Some("/missing.crt as `sslrootcert`")),
        ("sslmode=verify-full&sslrootcert=DIR/hba.conf", Some("/hba.conf as `sslrootcert`")),
        ("sslmode=verify_full", Some("`sslmode` cannot be `verify_full`")),
        ("sslmode=disable", Some("no encryption")),
        ("sslmode=allow", None),
        ("user=unencrypted", None),
        ("user=unencrypted&sslmode=require", Some("no pg_hba.conf entry")),
        ("ssl_min_protocol_version=TLSv1.3", None),
        ("ssl_max_protocol_version=TLSv1.2&sslsni=0", None),
    ] {
        // The system trusts the server, which must not count.
        let cli = server.with(parameters).env("SSL_CERT_FILE", server.file("authority.crt"));
        assert_as_psql(&cli, refusal);
    }
    let misspelt = server.with("").env("PGSSLMODE", "verify_full");
    assert_as_psql(&misspelt, Some("`sslmode` (from PGSSLMODE) cannot be"));

    let at_home = server.with("sslmode=require");
    for (root, refusal) in [("stranger.crt", UNKNOWN_ROOT), ("authority.crt", None)] {
        at_home.write(".postgresql/root.crt", fs::read(server.file(root)).unwrap());
        assert_as_psql(&at_home, refusal);
    }
}

#[test]
fn the_systems_roots_count_when_they_are_asked_for() {
    let server = Server::start();
    let trusting = |root, parameters: &str| {
        let cli = server.with(&format!("sslrootcert=system&{parameters}"));
        cli.env("SSL_CERT_FILE", server.file(root))
    };
    assert_works(&trusting("authority.crt", ""));
    assert_refused(&trusting("stranger.crt", ""), "UnknownIssuer");
    let misnamed = trusting("authority.crt", "host=other.test&hostaddr=127.0.0.1");
    assert_refused(&misnamed, "not valid for name");
    assert_refused(&trusting("authority.crt", "sslmode=require"), "must be verify-full");
}

#[test]
fn a_server_without_tls_gets_no_connection_that_needs_it() {
    let postgres = Postgres::start_with(&["fsync=off"]);
    let with = |parameters| talkative(&format!("{}?{parameters}", postgres.url()));
    assert_as_psql(&with("sslmode=prefer"), None);
    for parameters in ["sslmode=require", "ssl=true", "requiressl=1"] {
        assert_as_psql(&with(parameters), Some("does not support TLS"));
    }
    assert_as_psql(&with("").env("PGREQUIRESSL", "1"), Some("does not support TLS"));
    assert_as_psql(&with("channel_binding=require"), Some("has no TLS"));
    assert_as_psql(&with("gssencmode=require"), Some("`gssencmode` cannot be"));
    assert_refused(&with("sslmode=require&sslnegotiation=direct"), "TLS failed");
    assert_refused(&with("sslcertmode=require"), "`sslcertmode` is require");
}

#[test]
fn a_login_keeps_to_the_methods_that_the_url_allows() {
    let server = Server::start();
    for user in ["encrypted", "hashed", "bare", "postgres"] {
        assert_as_psql(&server.with(&format!("user={user}")), None);
        let refusal = (user != "encrypted").then_some("`channel_binding` rules out");
        assert_as_psql(&server.with(&format!("user={user}&channel_binding=require")), refusal);
    }
    for parameters in ["channel_binding=disable", "require_auth=md5,scram-sha-256"] {
        assert_works(&server.with(parameters));
    }
    for parameters in [
        "require_auth=md5",
        "user=bare&require_auth=!password",
        "user=postgres&require_auth=scram-sha-256",
    ] {
        assert_refused(&server.with(parameters), "`require_auth` rules out");
    }
}

#[test]
fn a_client_certificate_logs_in() {
    let server = Server::start();
    issue(&server.folder, "certified", "authority");
    let with = |more: &str| server.with(&format!("user=certified&sslmode=require&{more}"));
    let files = "sslcert=DIR/certified.crt&sslkey=DIR/certified.key";
    assert_works(&with(&format!("{files}&sslcertmode=require")));
    assert_refused(&with(&format!("{files}&sslcertmode=disable")), "valid client certificate");
    assert_refused(&with("sslcert=DIR/certified.crt&sslkey=DIR/server.key"), "not the key of");
    assert_refused(&with("sslcert=DIR/certified.crt&sslkey=DIR/lost.key"), "/lost.key as `sslkey`");

    let pem = |name| fs::read_to_string(server.file(name)).unwrap();
    let inline = with("").env("PGSSLROOTCERT", pem("authority.crt"));
    let inline = inline.env("PGSSLCERT", pem("certified.crt"));
    assert_works(&inline.clone().env("PGSSLKEY", pem("certified.key")));
    let damaged = inline.env("PGSSLKEY", "-----BEGIN PRIVATE KEY-----\ns3cret");
    assert_refused(&damaged, "the given PEM as `sslkey`");
}

#[test]
fn a_revoked_certificate_is_refused() {
    let server = Server::start();
    let settings = "[ca]\ndefault_ca = own\n[own]\ndatabase = index\ncrlnumber = number\n\
                    default_md = sha256\ndefault_crl_days = 1\n\
                    certificate = authority.crt\nprivate_key = authority.key\n";
    for (name, content) in [("ca.conf", settings), ("index", ""), ("number", "01\n")] {
        fs::write(server.file(name), content).unwrap();
    }
    let with = |list| server.with(&format!("sslmode=require&sslrootcert=DIR/authority.crt&{list}"));
    openssl(&server.folder, "ca -config ca.conf -gencrl -out list.crl");
    assert_as_psql(&with("sslcrl=DIR/list.crl"), None);
    openssl(&server.folder, "ca -config ca.conf -revoke server.crt");
    openssl(&server.folder, "ca -config ca.conf -gencrl -out list.crl");
    assert_as_psql(&with("sslcrl=DIR/list.crl"), Some("Revoked"));
    openssl(&server.folder, "rehash .");
    assert_as_psql(&with("sslcrldir=DIR"), Some("Revoked"));
}

/// Postgres's manual makes both kinds, with the host in the common name alone.
#[test]
fn self_signed_and_version_1_certificates_are_checked_as_psql_checks_them() {
    let mut server = Server::start();
    let request = format!("req {NEW_KEY} -subj /CN=db.test");
    openssl(&server.folder, &format!("{request} -x509 -keyout own.key -out own.crt"));
    openssl(&server.folder, &format!("{request} -keyout old.key -out old.csr"));
    openssl(
        &server.folder,
        "x509 -req -in old.csr -CA authority.crt -CAkey authority.key -out old.crt",
    );
    // It has the name of the real root, and another key.
    let forged =
        format!("req -x509 {NEW_KEY} -subj /CN=authority -keyout forged.key -out forged.crt");
    openssl(&server.folder, &forged);

    for (certificate, root) in [("own", "own"), ("old", "authority")] {
        server.present(certificate);
        let with = |host: &str, root: &str| {
            let trust = format!("sslmode=verify-full&sslrootcert=DIR/{root}.crt");
            server.with(&format!("host={host}&hostaddr=127.0.0.1&channel_binding=require&{trust}"))
        };
        assert_as_psql(&server.with("sslmode=require"), None);
        assert_as_psql(&with("db.test", root), None);
        assert_as_psql(&with("other.test", root), Some("invalid peer certificate"));
        assert_as_psql(&with("db.test", "forged"), Some("invalid peer certificate"));
    }
}

#[test]
fn a_runner_reads_its_certificate_files_again() {
    let mut server = Server::start();
    let read = |server: &Server, name| fs::read(server.file(name)).unwrap();
    fs::write(server.file("roots.pem"), read(&server, "authority.crt")).unwrap();
    let cli = server.with("sslmode=verify-full&sslrootcert=DIR/roots.pem");
    let mut runner = Serve::start(&cli, &[]);
    let readiness = runner.url("/readyz");
    let is_ready = || blocking::get(&readiness).unwrap().status() == 200;
    wait_until("the runner to be ready", is_ready);

    issue(&server.folder, "successor", "stranger");
    server.present("successor");
    wait_until("a refusal", || !is_ready() && runner.stderr().contains("UnknownIssuer"));
    let both = [read(&server, "authority.crt"), read(&server, "stranger.crt")].concat();
    fs::write(server.file("roots.pem"), both).unwrap();
    wait_until("the runner to trust the new root", is_ready);
    assert!(runner.terminate().success());
}
