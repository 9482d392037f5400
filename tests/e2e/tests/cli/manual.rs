//! The manual's pages on the command line, held against the binary.

use std::fs;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::repository;

use crate::support::{KEY, each, with_notes, words};

fn page(name: &str) -> String {
    fs::read_to_string(repository().join("docs").join(name)).unwrap()
}

fn first_example(page: &str, language: &str) -> String {
    let (_, rest) = page.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0.to_owned()
}

#[test]
fn the_example_session_runs() {
    let cli = Cli::new();
    for line in first_example(&page("cli.md"), "sh").lines() {
        cli.ok(&words(line.strip_prefix("cubbyhole ").unwrap()));
    }
    assert_eq!(cli.ok(&words("kv get demo-globex/demo-counter default count")), "42");
    assert_eq!(each(&cli.json(&words("tenant list")), "name"), ["demo-globex"]);
}

#[test]
fn the_example_seed_and_config_are_accepted() {
    let cli = with_notes(Cli::at("sqlite:notes.db"));
    let seed = first_example(&page("cli.md"), "json");
    cli.write("seed.jsonl", seed);
    cli.write("config.toml", first_example(&page("operating.md"), "toml"));
    cli.write("master.key", KEY);
    let seeded = cli.json(&words("seed acme/notes seed.jsonl --config config.toml"));
    assert_eq!(seeded["written"], 3);
}

#[test]
fn every_command_and_config_key_is_in_the_manual() {
    let cli = Cli::new();
    let (commands, operating) = (page("cli.md"), page("operating.md") + &page("nats.md"));
    let subcommands = |help: String| -> Vec<String> {
        let list = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let list = list.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
        let names = list.filter_map(|line| line.split_whitespace().next());
        names.filter(|name| *name != "help").map(str::to_owned).collect()
    };
    let all = subcommands(cli.ok(&["--help"]));
    assert!(all.len() > 20, "{all:?}");
    for command in all {
        assert!(
            commands.contains(&format!("{command} ")) || commands.contains(&format!("`{command}`")),
            "{command}"
        );
        for action in subcommands(cli.ok(&[&command, "--help"])) {
            assert!(commands.contains(&format!("`{command} {action}")), "{command} {action}");
        }
    }

    let help = cli.ok(&words("serve --help"));
    let variables = help.split("CUBBYHOLE_").skip(1);
    let names = variables
        .filter_map(|rest| rest.split(|c: char| !c.is_ascii_uppercase() && c != '_').next());
    for name in names {
        let spellings = [
            format!("`{}`", name.to_lowercase()),
            format!("--{}", name.to_lowercase().replace('_', "-")),
            format!("CUBBYHOLE_{name}"),
        ];
        assert!(spellings.iter().any(|spelling| operating.contains(spelling)), "{name}");
    }
}
