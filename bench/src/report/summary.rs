//! The short form of the results, which `docs/performance.md` shows.

use super::{Report, Row, amount, number, percentile};

/// The rows that a reader decides by, in the order shown.
const HEADLINES: [&str; 55] = [
    "postgres/get-64",
    "postgres/get-1",
    "postgres/put-64",
    "postgres/put-64-one-tenant",
    "postgres/put-1",
    "runners/loopback/split",
    "runners/1.2ms/split",
    "runners/1.2ms/lone-put-beside",
    "calls/fresh",
    "calls/warm",
    "http/fresh-get",
    "http/warm-get",
    "http/warm-increment",
    "atomic/sqlite/update-64",
    "atomic/postgres/update-64",
    "atomic/sqlite/update-1",
    "atomic/postgres/update-1",
    "atomic/sqlite/hot-key",
    "atomic/postgres/hot-key",
    "atomic/sqlite/two-runners",
    "atomic/postgres/two-runners",
    "atomic/sqlite/read-64",
    "atomic/postgres/read-64",
    "atomic/sqlite/read-1",
    "atomic/postgres/read-1",
    "atomic/postgres/1.2ms/read-1",
    "atomic/postgres/1.2ms/update-1",
    "atomic/sqlite/cold-cache/read-64",
    "atomic/postgres/cold-cache/read-64",
    "atomic/sqlite/cold-cache/update-64",
    "atomic/postgres/cold-cache/update-64",
    "atomic/sqlite/small-cache/read-64",
    "atomic/postgres/small-cache/read-64",
    "atomic/sqlite/small-cache/update-64",
    "atomic/postgres/small-cache/update-64",
    "jobs/sqlite/drain/http",
    "jobs/postgres/drain/http",
    "jobs/sqlite/drain/deno",
    "jobs/postgres/drain/deno",
    "jobs/sqlite/lateness",
    "jobs/postgres/lateness",
    "jobs/sqlite/backlog",
    "jobs/postgres/backlog",
    "jobs/sqlite/idle",
    "jobs/postgres/idle",
    "neighbour/postgres/put/flood",
    "neighbour/sqlite/put/flood",
    "scale/postgres/get",
    "scale/postgres/put",
    "nats/postgres/get-rate",
    "nats/postgres/set-rate",
    "removal/postgres",
    "footprint/postgres/start-up",
    "footprint/postgres/memory-keys",
    "footprint/postgres/disk",
];
const PAGE_COLUMNS: usize = 120;

impl Report {
    /// The machine, a line for each headline row, and every missed target that those do not show.
    pub fn summary(&self) -> String {
        let headlines: Vec<&Row> = HEADLINES
            .iter()
            .filter_map(|name| self.rows.iter().find(|row| row.name == *name))
            .collect();
        let command = [&["scripts/bench".to_owned()], &self.plan.rows[..]].concat().join(" ");
        let (caption, peers) = (self.caption(), self.peers.join(", "));
        let mut text = wrapped(&format!("From a run of `{command}`: {caption} With {peers}."));
        if !headlines.is_empty() {
            text += "\n| work | a second | p99 ms | beside | figure (target) |\n";
            text += "|---|---:|---:|---|---|\n";
            text.extend(headlines.iter().map(|row| line_of(row)));
        }

        let mut missed = Vec::new();
        for row in &self.rows {
            let figures =
                row.figures.iter().skip(figures_shown(row)).filter(|it| it.reached == Some(false));
            missed.extend(figures.map(|figure| {
                let goal = figure.goal().unwrap_or_default();
                format!("`{}`, {} ({goal})", row.name, figure.measured())
            }));
        }
        let (reached, all) = self.targets_reached();
        let mut tally = format!("The rows from this run reach {reached} of their {all} targets.");
        if !missed.is_empty() {
            tally += &format!(" Those missed outside this table are {}.", missed.join("; "));
        }
        text + "\n" + &wrapped(&tally)
    }
}

/// How many of a row's figures the table has. Those of atomic calls and of jobs are read together.
fn figures_shown(row: &Row) -> usize {
    match HEADLINES.contains(&&*row.name) {
        true if ["atomic/", "jobs/"].iter().any(|group| row.name.starts_with(group)) => {
            row.figures.len()
        }
        is_headline => usize::from(is_headline),
    }
}

fn line_of(row: &Row) -> String {
    // The sides of other rows are no rates of the work that the row names.
    let is_rate = row.compared.is_some() || row.sides.len() == 1;
    let mut sides = row.sides.iter().filter(|_| is_rate);
    let ours =
        sides.next().map(|side| [number(side.median.per_second), percentile(side.median.p99_ms)]);
    let [rate, p99] = ours.unwrap_or_default();
    let others = row.compared.into_iter().flat_map(|by| {
        sides.clone().map(move |side| format!("{}: {}", side.name, amount(by.of(side), by.unit())))
    });
    let beside = others.collect::<Vec<_>>().join("; ");
    let figures = row.figures.iter().take(figures_shown(row)).map(ToString::to_string);
    let figure = figures.collect::<Vec<_>>().join("; ");
    format!("| {} | {rate} | {p99} | {beside} | {figure} |\n", row.work)
}

fn wrapped(paragraph: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split(' ') {
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() < PAGE_COLUMNS => {
                line.push(' ');
                line.push_str(word);
            }
            _ => lines.push(word.to_owned()),
        }
    }
    lines.join("\n") + "\n"
}
