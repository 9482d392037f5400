//! `cubbyhole new`, beyond what the guide shows.

use std::{fs, path::Path};

use cubbyhole_e2e::Cli;
use cubbyhole_rules::Manifest;
use cubbyhole_testkit::repository;

#[test]
fn a_name_that_no_extension_can_have_is_refused_with_the_rule() {
    let cli = Cli::new();
    for name in ["Hello", "my app", "a.b", "ü", &"a".repeat(101)] {
        let error = cli.fails(2, &["new", name]);
        assert!(error.contains("100"), "{error}");
    }
    assert!(cli.fails(2, &["new", "hello", "--lang", "cobol"]).contains("python"));
    assert_eq!(cli.path().read_dir().unwrap().count(), 0);
}

#[test]
fn nothing_is_written_over_what_is_there() {
    let cli = Cli::new();
    let mine = cli.write("hello/cubbyhole.toml", "mine");
    assert!(cli.fails(1, &["new", "hello"]).contains("hello is not empty"));
    assert_eq!(fs::read_to_string(&mine).unwrap(), "mine");
    assert_eq!(mine.parent().unwrap().read_dir().unwrap().count(), 1);

    cli.write("file", "mine");
    assert!(cli.fails(1, &["new", "file"]).contains("cannot use file"));
}

#[test]
fn the_last_part_of_a_path_is_the_name() {
    let cli = Cli::new();
    fs::create_dir_all(cli.path().join("a/empty")).unwrap();
    for (path, name) in [("a/b/2048", "2048"), ("a/empty/", "empty")] {
        assert_eq!(cli.json(&["new", path, "--lang", "js"])["name"], name);
        let manifest = fs::read_to_string(cli.path().join(path).join("cubbyhole.toml")).unwrap();
        assert!(manifest.starts_with(&format!("name = \"{name}\"\n")), "{manifest}");
    }
}

#[test]
fn a_project_stands_alone_and_is_atomic_and_warm() {
    fn check(path: &Path) {
        assert!(!path.is_symlink(), "{path:?}");
        if path.is_dir() {
            return path.read_dir().unwrap().for_each(|entry| check(&entry.unwrap().path()));
        }
        let text = fs::read_to_string(path).unwrap();
        let checkout = format!("\"{}/", repository().display());
        for leftover in ["{{name}}", "workspace = true", &checkout] {
            assert!(!text.contains(leftover), "{path:?} has {leftover}");
        }
    }

    let cli = Cli::new();
    for language in ["rust", "js", "python"] {
        cli.ok(&["new", language, "--lang", language]);
        check(&cli.path().join(language));
        assert!(cli.path().join(language).join(".gitignore").is_file());
        let manifest = Manifest::load(cli.path().join(language).join(Manifest::FILE_NAME)).unwrap();
        assert!(manifest.atomic && manifest.warm, "{language}");
    }
}

#[test]
fn projects_pin_the_compilers_that_the_tests_use() {
    let read = |path| fs::read_to_string(repository().join(path)).unwrap();
    let pins = read("scripts/tools/package.json") + &read("scripts/tools/requirements.txt");
    for (file, tool) in [
        ("host/cli/templates/js/package.json", "jco"),
        ("host/cli/templates/python/requirements.txt", "componentize-py"),
        ("example-extensions/shortlinks-js/package.json", "jco"),
        ("example-extensions/shortlinks-python/requirements.txt", "componentize-py"),
    ] {
        let text = read(file);
        let pin = text.lines().find(|line| line.contains(tool)).unwrap().trim();
        assert!(pins.contains(pin), "{file} has {pin}");
    }
}
