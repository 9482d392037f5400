use std::fs;

use cubbyhole_rules::{AllowedHost, Capability, Manifest, text};
use cubbyhole_testkit::{Folder, mutations};

use crate::{HEAD, assert_says};

const FULL: &str = r#"name = "github"
point = "vuln.datasource"
version = "1.2.0-rc.1"
description = "Café"
capabilities = ["alga.storage", "settings.write", "objects", "http", "jobs"]
warm = true
atomic = true
max_keys = 10

[functions."sync now"]
description = "Calls out"
atomic = false
schedule = "*/5 9-17 L * MON-FRI"
time_zone = "Europe/Berlin"
internal = true

[namespaces.scores]
schema = { type = "object", required = ["a"], properties = { a = { "$ref" = '#/$defs/a' } }, "$defs" = { a = { pattern = "^a+$" } } }
max_bytes = 5000

[settings.round_seconds]
default = 30
schema = { type = "integer", minimum = 1, multipleOf = 0.5 }

[objects.ticket]
indexes = ["state", "due"]

[http]
allowed_hosts = ["*.example.com", "[::1]:8080"]
"#;

#[test]
fn a_manifest_reads_the_same_however_it_was_saved() {
    let clean = Manifest::parse(FULL).unwrap();
    assert_eq!(clean.full_name(), "vuln.datasource.github");
    assert!(clean.capabilities.contains(&Capability::Storage));
    assert!(!clean.is_atomic("sync now") && clean.is_internal("sync now"));
    assert!(clean.is_atomic("undeclared") && !clean.is_internal("undeclared"));
    assert_eq!(Manifest::from_json(clean.to_json().as_bytes()).unwrap(), clean);

    let windows = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for saved in [windows.as_bytes(), &little, &little[2..], &big, &big[2..]] {
        assert_eq!(Manifest::parse(saved).unwrap(), clean);
    }
    assert_says(
        Manifest::parse([HEAD.as_bytes(), b"description = 'Caf\xe9'"].concat()),
        "line 3 is not UTF-8",
    );
}

#[test]
fn a_bad_schedule_is_refused_with_its_line_and_its_cause() {
    let refusal = |keys: &str| {
        Manifest::parse(format!("{HEAD}capabilities = ['jobs']\n[functions.sync]\n{keys}"))
    };
    for (line, words) in [
        ("60 * * * *", "`60` is no minute (0 to 59)"),
        ("* 9-25 * * *", "`9-25` is no hour (0 to 23)"),
        ("* * 0 * *", "`0` is no day of month"),
        ("* * * SMARCH *", "`SMARCH` is no month"),
        ("* * * * 8", "`8` is no day of week"),
        ("*/0 * * * *", "`*/0` is no minute"),
        (
            "0 0 * * * *",
            "it needs 5 fields (minute, hour, day of month, month and day of week), and has 6",
        ),
        ("hourly", "and has 1"),
        ("", "and has 0"),
        ("@every 5m", "the short forms are @hourly"),
        ("@reboot", "the short forms are @hourly"),
        ("0 0 30 2 *", "names a day that never comes"),
    ] {
        assert_says(refusal(&format!("schedule = '{line}'")), "cubbyhole.toml, line 5: ");
        assert_says(refusal(&format!("schedule = '{line}'")), words);
    }
    for (zone, words) in [
        (
            "Europe/Berlni",
            "line 6: unknown time zone `Europe/Berlni`; did you mean `Europe/Berlin`?",
        ),
        ("new york", "did you mean `America/New_York`?"),
        ("+02:00", "use an IANA name"),
        ("../../etc/passwd", "use an IANA name"),
        ("Etc/Unknown", "use an IANA name"),
    ] {
        assert_says(refusal(&format!("schedule = '@daily'\ntime_zone = '{zone}'")), words);
    }
    assert_says(refusal("time_zone = 'UTC'"), "line 5: `time_zone` needs a `schedule`");
    assert_says(refusal("schedule = '@daily'\ntimezone = 'UTC'"), "did you mean `time_zone`?");
    let no_capability = Manifest::parse(format!("{HEAD}[functions.sync]\nschedule = '@daily'"));
    assert_says(no_capability, "line 4: a `schedule` needs the `jobs` capability");
}

#[test]
fn a_fault_is_named_with_its_file_and_line() {
    let namespaces: String = (0..33).map(|n| format!("[namespaces.n{n}]\n")).collect();
    let long_function = format!("[functions.{}]", "f".repeat(257));
    for (rest, words) in [
        (
            "capabilites = []",
            "cubbyhole.toml, line 3: unknown field `capabilites`; did you mean `capabilities`?",
        ),
        (
            "\n[namespaces.a]\nmaxKeys = 1",
            "line 5: unknown field `maxKeys`; did you mean `max_keys`?",
        ),
        (
            "capabilities = ['storge']",
            "line 3: unknown capability `storge`; did you mean `storage`?",
        ),
        ("capabilities = ['db']", "ask for `objects`"),
        ("capabilities = ['http']", "line 3: the `http` capability needs `allowed_hosts`"),
        (
            "http.allowed_hosts = ['https://a.com/']",
            "line 3: `https://a.com/` is not an allowed host",
        ),
        ("max_keys = -1", "line 3: invalid value"),
        ("\n\n[namespaces.Scores]", "line 5: `Scores` is not a valid namespace"),
        (&namespaces, "there are 33 namespaces, and the limit is 32"),
        (
            "[objects.t]\nindexes = ['a','b','c','d','e','f','g','h','i']",
            "line 4: there are 9 indexes",
        ),
        ("[objects.t]\nindexes = ['a', 'a']", "`a` is indexed twice"),
        ("[settings.s]\nschema.type = 'string'\ndefault = 1", "line 5: the default of `s`"),
        ("[settings.s]\ndefault = 2030-01-01", "JSON has no dates"),
        ("[namespaces.a]\nschema.enum = [2030-01-01]", "line 4: JSON has no dates"),
        ("[settings.s]\ndefault = nan", "line 4: JSON has only finite numbers"),
        ("[settings.s]\ndefault = { most = -inf }", "line 4: JSON has only finite numbers"),
        (
            "[settings]\ntags = ['a', 'b']",
            "line 4: `tags` must be a table: write `[settings.tags]`",
        ),
        ("[settings]\nrounds = 3", "line 4: `rounds` must be a table"),
        ("namespaces = ['a']", "line 3: `namespaces` must be a table: write `[namespaces.NAME]`"),
        ("http = [['a.com']]", "line 3: `http` must be a table"),
        ("[namespaces.a]\nwarm = true", "line 4: `warm` belongs above the first [table]"),
        (
            "[namespaces.a]\nschema.type = 'text'",
            "line 4: the schema of `a`: not a usable JSON Schema",
        ),
        ("[namespaces.a]\natomic = true", "line 4: `atomic` belongs above the first [table]"),
        ("[functions.f]\nwarm = true", "line 4: `warm` belongs above the first [table]"),
        ("internal = true", "line 3: `internal` belongs under a [functions.NAME] table"),
        ("functions = ['f']", "line 3: `functions` must be a table: write `[functions.NAME]`"),
        ("[functions]\natomic = true", "line 4: `atomic` belongs above the first [table]"),
        ("[functions.f]\natomc = true", "line 4: unknown field `atomc`; did you mean `atomic`?"),
        ("[functions.'']", "line 3: `` is not a valid function name"),
        ("\n[functions.\"a\\tb\"]", "line 4: `a\\tb` is not a valid function name"),
        (&long_function, "use 1 to 256 bytes"),
        ("'\u{202e}' = 1", "`\\u{202e}`"),
    ] {
        assert_says(Manifest::parse(format!("{HEAD}{rest}")), words);
    }
    assert_says(
        Manifest::parse("name = 'App'\nversion = '1.0.0'"),
        "line 1: `App` is not a valid extension name",
    );
    for version in ["'1.0'", "1.0", "'v1.0.0'"] {
        let manifest = Manifest::parse(format!("name = 'app'\nversion = {version}"));
        assert_says(manifest, "line 2: a version is three numbers in quotes");
    }
    assert_says(Manifest::parse(" ".repeat(3 << 20)), "the manifest has 3145728 bytes");
}

#[test]
fn schema_files_come_only_from_the_manifests_folder() {
    let outer = Folder::new();
    let folder = outer.path().join("app");
    fs::create_dir_all(folder.join("schemas")).unwrap();
    fs::write(outer.path().join("private.json"), "{}").unwrap();
    fs::write(folder.join("schemas/a.json"), "\u{feff}{\"type\": \"integer\"}\r\n").unwrap();
    fs::write(folder.join("broken.json"), "{\n,}").unwrap();
    std::os::unix::fs::symlink("../private.json", folder.join("link.json")).unwrap();
    let load = |schema: &str| {
        fs::write(
            folder.join("cubbyhole.toml"),
            format!("{HEAD}[namespaces.a]\nschema = '{schema}'"),
        )
        .unwrap();
        Manifest::load(folder.join("cubbyhole.toml"))
    };
    assert_eq!(
        load("schemas\\a.json").unwrap().namespaces["a"].schema,
        Some(serde_json::json!({"type": "integer"}))
    );
    assert_says(load("../private.json"), "outside the manifest's folder");
    assert_says(load("link.json"), "outside the manifest's folder");
    assert_says(
        load("broken.json"),
        "line 4: schema `broken.json`: key must be a string at line 2",
    );
}

#[test]
fn an_allowed_host_covers_no_more_than_it_says() {
    let allows = |entry: &str, host, port| entry.parse::<AllowedHost>().unwrap().allows(host, port);
    assert!(
        allows("API.example.com", "api.EXAMPLE.com.", 443)
            && allows("*.example.com", "a.b.example.com", 80)
    );
    assert!(
        allows("example.com:8443", "example.com", 8443)
            && !allows("example.com:8443", "example.com", 443)
    );
    for host in ["example.com", "badexample.com", "a.example.com.evil.test"] {
        assert!(!allows("*.example.com", host, 443), "{host}");
    }
    assert!(!allows("example.com", "example.com", 22));
    assert_says("*".parse::<AllowedHost>(), "not an allowed host");
}

#[test]
fn fuzzed_manifests_round_trip_or_get_a_printable_error() {
    let json = Manifest::parse(FULL).unwrap().to_json();
    let mut accepted = 0;
    for input in mutations(&[FULL, &json], 1500) {
        let as_toml = Manifest::parse(&input).map_err(|error| error.to_string());
        for read in [as_toml, Manifest::from_json(&input).map_err(|error| error.to_string())] {
            match read {
                Ok(manifest) => {
                    accepted += 1;
                    assert_eq!(Manifest::from_json(manifest.to_json().as_bytes()), Ok(manifest));
                }
                Err(error) => {
                    assert!(text::printable(&error) == error && error.len() < 4000, "{error}")
                }
            }
        }
    }
    assert!(accepted > 20, "only {accepted} mutations were still manifests");
}
