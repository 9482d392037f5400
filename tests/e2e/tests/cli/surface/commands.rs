//! The facts of the command line, read from `--help` so that any release's binary can give them.

use cubbyhole_e2e::Cli;

use super::facts::{Break, Facts};

/// The options under this heading are listed once, and not for each command.
const GLOBAL: &str = "Options of every command:";

pub fn facts(cli: &Cli) -> Facts {
    read(&|path| cli.ok(&[path, &["--help"]].concat()))
}

fn read(help_of: &dyn Fn(&[&str]) -> String) -> Facts {
    let mut facts = Facts::default();
    let globals: Vec<_> = entries(&help_of(&[])).into_iter().filter(Entry::is_global).collect();
    let mut paths = vec![Vec::<String>::new()];
    while let Some(path) = paths.pop() {
        let words: Vec<_> = path.iter().map(String::as_str).collect();
        let (help, command) = (help_of(&words), [&["cubbyhole"], &words[..]].concat().join(" "));
        let entries = entries(&help);
        facts.exists(&command);
        required_options(&mut facts, &command, &help);
        for missing in globals.iter().filter(|global| !entries.contains(global)) {
            facts.demands(&command, &format!("lacks the global {}", missing.syntax));
        }
        let mut position = 0;
        for entry in entries.iter().filter(|entry| path.is_empty() || !globals.contains(entry)) {
            match entry.heading.as_str() {
                "Commands:" if entry.syntax == "help" => {}
                "Commands:" => {
                    notes(&mut facts, &format!("{command} {}", entry.syntax), entry);
                    paths.push([&path[..], std::slice::from_ref(&entry.syntax)].concat());
                }
                _ if entry.syntax.starts_with('-') => option(&mut facts, &command, entry),
                _ if entry.syntax.starts_with(['<', '[']) => {
                    position += 1;
                    argument(&mut facts, &command, position, entry);
                }
                _ => {}
            }
        }
    }
    facts
}

/// A command, an argument or an option, as the help shows it.
#[derive(PartialEq)]
struct Entry {
    heading: String,
    /// Such as `-f, --file <FILE>`.
    syntax: String,
    /// Its description, on one line.
    text: String,
}

impl Entry {
    fn is_global(&self) -> bool {
        self.heading == GLOBAL
    }

    /// What a note such as `[env: NAME]` says.
    fn note(&self, label: &str) -> Option<&str> {
        let (_, rest) = self.text.split_once(&format!("[{label}: "))?;
        Some(rest.split_once(']')?.0)
    }
}

fn entries(help: &str) -> Vec<Entry> {
    let (mut entries, mut heading) = (Vec::<Entry>::new(), "");
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let indent = line.len() - line.trim_start().len();
        let line = line.trim();
        if indent == 0 {
            heading = line;
        } else if indent == 2 || (indent == 6 && line.starts_with("--")) {
            let (syntax, text) = line.split_once("  ").unwrap_or((line, ""));
            let [heading, syntax, text] = [heading, syntax, text.trim()].map(str::to_owned);
            entries.push(Entry { heading, syntax, text });
        } else if let Some(entry) = entries.last_mut() {
            entry.text = format!("{} {line}", entry.text);
        }
    }
    entries
}

fn option(facts: &mut Facts, command: &str, entry: &Entry) {
    let (short, long) = match entry.syntax.split_once(", ") {
        Some((short, long)) => (Some(short), long),
        None => (None, entry.syntax.as_str()),
    };
    let (name, value) = long.split_at(long.find([' ', '[']).unwrap_or(long.len()));
    if name == "--help" {
        return;
    }
    let subject = format!("{command} {name}");
    let value = match value.trim_start().chars().next() {
        None => "takes no value",
        Some('[') => "may take a value",
        Some(_) => "takes a value",
    };
    facts.offers(&subject, value);
    if let Some(short) = short {
        facts.offers(&subject, &format!("short form {short}"));
    }
    notes(facts, &subject, entry);
}

fn argument(facts: &mut Facts, command: &str, position: usize, entry: &Entry) {
    let subject = format!("{command} argument {position}");
    facts.offers(&subject, &format!("is {}", entry.syntax.replace(['<', '>', '[', ']'], "")));
    if entry.syntax.starts_with('<') {
        facts.demands(command, &format!("requires argument {position}"));
    }
    notes(facts, &subject, entry);
}

fn notes(facts: &mut Facts, subject: &str, entry: &Entry) {
    if let Some(variable) = entry.note("env") {
        facts.offers(subject, &format!("variable {}", variable.split('=').next().unwrap()));
    }
    // A default of several words is prose, which may be reworded.
    if let Some(default) = entry.note("default").filter(|default| !default.contains(' ')) {
        facts.offers(subject, &format!("default {default}"));
    }
    for (label, fact) in [("possible values", "choice"), ("alias", "alias"), ("aliases", "alias")] {
        for item in entry.note(label).into_iter().flat_map(|items| items.split(", ")) {
            facts.offers(subject, &format!("{fact} {item}"));
        }
    }
}

/// The usage line shows a required option as `--name <VALUE>`, and a required choice as `<A|--b>`.
fn required_options(facts: &mut Facts, command: &str, help: &str) {
    let usage = help.lines().find(|line| line.starts_with("Usage: ")).expect("a usage line");
    let mut depth = 0;
    let parts = usage.split(|letter| {
        depth += i32::from("<[".contains(letter)) - i32::from(">]".contains(letter));
        letter == ' ' && depth == 0
    });
    let mut groups = 0;
    for part in parts {
        if part.starts_with("--") {
            facts.demands(command, &format!("requires {part}"));
        } else if let Some(group) = part.strip_prefix('<').filter(|group| group.contains("--")) {
            groups += 1;
            facts.demands(command, &format!("requires one of group {groups}"));
            for member in group.split('|').filter_map(|member| member.split([' ', '>']).next()) {
                facts.offers(command, &format!("group {groups} has {member}"));
            }
        }
    }
}

#[test]
fn a_removed_or_newly_required_part_of_a_command_is_a_break() {
    const HELP: &str = "Usage: cubbyhole [OPTIONS] <KEY>

Arguments:
  <KEY>  The key

Options:
  -l, --lang <LANG>
          The language [env: LANG=] [possible values: rust,
          js]
";
    let breaks = |from: &str, to: &str| {
        read(&|_| HELP.replace(from, to)).breaks(&read(&|_| HELP.to_owned()).lines())
    };
    let lost = |fact: &str| [Break::Lost(format!("cubbyhole --lang: {fact}"))];
    let demanded = |fact: &str| [Break::Demanded(format!("cubbyhole: {fact}"))];
    assert_eq!(breaks("js]", "js, go]\n      --new <N>"), []);
    assert_eq!(breaks("The key", "The key\n  [MORE]"), []);
    assert_eq!(breaks("js]", "go]"), lost("choice js"));
    assert_eq!(breaks("LANG=", "LANGUAGE="), lost("variable LANG"));
    assert_eq!(breaks("-l, ", "    "), lost("short form -l"));
    assert_eq!(breaks("The key", "The key\n  <MORE>"), demanded("requires argument 2"));
    assert_eq!(breaks("[OPTIONS]", "--lang <LANG>"), demanded("requires --lang"));
    assert_eq!(breaks("[OPTIONS]", "<--a <A>|--b>"), demanded("requires one of group 1"));
}
