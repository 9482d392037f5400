//! The short form of the results, which `docs/performance.md` shows.

use super::{Report, Row, amount, number};

/// The rows that a reader decides by, in the order shown.
const HEADLINES: [&str; 23] = [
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
        let mut text = wrapped(&format!("{} With {}.", self.caption(), self.peers.join(", ")));
        text += "\n| work | a second | p99 ms | beside | figure (target) |\n";
        text += "|---|---:|---:|---|---|\n";
        text.extend(headlines.iter().map(|row| line_of(row)));

        let mut missed = Vec::new();
        for row in &self.rows {
            let shown = usize::from(HEADLINES.contains(&&*row.name));
            let figures = row.figures.iter().skip(shown).filter(|it| it.reached == Some(false));
            missed.extend(figures.map(|figure| {
                let goal = figure.goal().unwrap_or_default();
                format!("`{}`, {} ({goal})", row.name, figure.measured())
            }));
        }
        let (reached, all) = self.targets_reached();
        let mut tally = format!("The run reached {reached} of its {all} targets.");
        if !missed.is_empty() {
            tally += &format!(" Those missed outside this table are {}.", missed.join("; "));
        }
        text + "\n" + &wrapped(&tally)
    }
}

fn line_of(row: &Row) -> String {
    // The sides of other rows are no rates of the work that the row names.
    let is_rate = row.compared.is_some() || row.sides.len() == 1;
    let mut sides = row.sides.iter().filter(|_| is_rate);
    let ours = sides.next().map(|side| [side.median.per_second, side.median.p99_ms].map(number));
    let [rate, p99] = ours.unwrap_or_default();
    let others = row.compared.into_iter().flat_map(|by| {
        sides.clone().map(move |side| format!("{}: {}", side.name, amount(by.of(side), by.unit())))
    });
    let beside = others.collect::<Vec<_>>().join("; ");
    let figure = row.figures.first().map(ToString::to_string).unwrap_or_default();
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
