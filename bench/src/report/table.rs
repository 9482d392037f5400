//! The results as a Markdown table, padded to be read in a terminal too.

use super::{Report, Row, number, percentile};

const HEADINGS: [&str; 9] =
    ["Row", "Side", "Per second", "p50 ms", "p95 ms", "p99 ms", "Figure", "Target", "Result"];
const NUMERIC: std::ops::Range<usize> = 2..6;

type Line = [String; HEADINGS.len()];

impl Report {
    pub fn table(&self) -> String {
        let mut lines = vec![HEADINGS.map(String::from)];
        lines.extend(self.rows.iter().flat_map(lines_of));
        let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| {
            lines.iter().map(|line| line[column].chars().count()).max().unwrap_or_default()
        });
        let rule = std::array::from_fn(|column| {
            "-".repeat(widths[column] - 1) + if NUMERIC.contains(&column) { ":" } else { "-" }
        });
        lines.insert(1, rule);

        let mut text = format!("`{}`: {}\n", self.command, self.caption());
        text += &format!("With {}.\n\n", self.peers.join(", "));
        for line in &lines {
            for (column, (cell, width)) in line.iter().zip(widths).enumerate() {
                text += &match NUMERIC.contains(&column) {
                    true => format!("| {cell:>width$} "),
                    false => format!("| {cell:<width$} "),
                };
            }
            text += "|\n";
        }
        let (reached, all) = self.targets_reached();
        text += &format!("\n{reached} of {all} targets reached, in {} s.\n", self.took_seconds);
        text.extend(self.failures.iter().map(|failure| format!("FAILED: {failure}\n")));
        text
    }
}

/// A line for each side or each figure, whichever are more.
fn lines_of(row: &Row) -> impl Iterator<Item = Line> {
    (0..row.sides.len().max(row.figures.len())).map(|index| {
        let (side, figure) = (row.sides.get(index), row.figures.get(index));
        [
            (index == 0).then(|| row.name.clone()),
            side.map(|side| side.name.clone()),
            side.map(|side| number(side.median.per_second)),
            side.map(|side| percentile(side.median.p50_ms)),
            side.map(|side| percentile(side.median.p95_ms)),
            side.map(|side| percentile(side.median.p99_ms)),
            figure.map(|figure| figure.measured()),
            figure.and_then(|figure| figure.goal()),
            figure.and_then(|figure| figure.verdict()).map(String::from),
        ]
        .map(Option::unwrap_or_default)
    })
}
