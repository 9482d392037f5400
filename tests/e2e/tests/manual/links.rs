//! Every relative link in the README and the manual leads somewhere.

use std::{fs, path::Path};

use cubbyhole_testkit::repository;

fn prose(markdown: &str) -> String {
    markdown.split("```").step_by(2).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    title.chars().filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_')).collect()
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.with_file_name(file) };
    if fragment.is_empty() {
        return target.exists();
    }
    let text = prose(&fs::read_to_string(target).unwrap_or_default());
    text.lines().any(|line| line.starts_with('#') && anchor(line) == fragment)
}

#[test]
fn every_link_and_anchor_resolves() {
    let manual = fs::read_dir(repository().join("docs")).unwrap().map(|file| file.unwrap().path());
    let manual = manual.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    let (mut checked, mut broken) = (0, Vec::new());
    for page in manual.chain(["README.md", "bench/README.md"].map(|name| repository().join(name))) {
        let Ok(text) = fs::read_to_string(&page) else {
            broken.push(format!("{} cannot be read", page.display()));
            continue;
        };
        let text: String = prose(&text).split('`').step_by(2).collect();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split([')', ' ']).next());
        for link in links.filter(|link| !link.contains(':')) {
            checked += 1;
            if !resolves(&page, link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{}", broken.join("\n"));
    assert!(checked > 50, "only {checked} links were found");
}
