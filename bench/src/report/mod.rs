//! The results. Their JSON holds all that the tables and the chart are drawn from.

mod chart;
mod machine;
mod runs;
mod summary;
mod table;

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::machine::Machine;
pub use self::runs::Runs;
use crate::{measure::Series, plan::Plan};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub command: String,
    pub optimised: bool,
    pub machine: Machine,
    /// Each with its version.
    pub peers: Vec<String>,
    pub plan: Plan,
    pub took_seconds: u64,
    pub rows: Vec<Row>,
    pub failures: Vec<String>,
}

impl Report {
    pub fn new(plan: Plan) -> Result<Self> {
        let words = std::iter::once("scripts/bench".to_owned()).chain(std::env::args().skip(1));
        Ok(Self {
            command: words.collect::<Vec<_>>().join(" "),
            optimised: !cfg!(debug_assertions),
            machine: Machine::probe()?,
            peers: machine::servers(),
            plan,
            took_seconds: 0,
            rows: Vec::new(),
            failures: Vec::new(),
        })
    }

    pub fn add_peer(&mut self, version: &str) {
        if !self.peers.iter().any(|peer| peer == version) {
            self.peers.push(version.to_owned());
        }
    }

    /// How many targets were reached, and how many there are.
    fn targets_reached(&self) -> (usize, usize) {
        let verdicts = self.rows.iter().flat_map(|row| &row.figures).filter_map(|it| it.reached);
        (verdicts.clone().filter(|reached| *reached).count(), verdicts.count())
    }

    fn caption(&self) -> String {
        let build = if self.optimised { "" } else { " UNOPTIMISED BUILD." };
        format!("{}. Medians of {} rounds.{build}", self.machine, self.plan.rounds)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub work: String,
    /// What is measured comes first, then what it stands beside.
    pub sides: Vec<Series>,
    /// What the sides are compared by, if they are.
    pub compared: Option<Compared>,
    pub figures: Vec<Figure>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Compared {
    Rate,
    P99,
}

impl Compared {
    fn of(self, series: &Series) -> f64 {
        match self {
            Self::Rate => series.median.per_second,
            Self::P99 => series.median.p99_ms,
        }
    }

    fn unit(self) -> &'static str {
        match self {
            Self::Rate => "/s",
            Self::P99 => "ms at p99",
        }
    }
}

impl Row {
    pub fn new(
        name: impl Into<String>,
        work: impl Into<String>,
        sides: impl Into<Vec<Series>>,
    ) -> Self {
        let (name, work, sides) = (name.into(), work.into(), sides.into());
        Self { name, work, sides, compared: None, figures: Vec::new() }
    }

    pub fn figure(
        mut self,
        name: &str,
        value: f64,
        unit: &str,
        target: impl Into<Option<Target>>,
    ) -> Self {
        let (name, unit, target) = (name.to_owned(), unit.to_owned(), target.into());
        let reached = target.map(|target| match target {
            Target::AtLeast(least) => value >= least,
            Target::AtMost(most) => value <= most,
        });
        self.figures.push(Figure { name, value, unit, target, reached });
        self
    }

    /// The first side's rate over that of the fastest other.
    pub fn rate_ratio(mut self, least: f64) -> Self {
        let ratio = self.compare(Compared::Rate);
        self.figure("ratio", ratio, "×", Target::AtLeast(least))
    }

    /// The second side's rate over the first's.
    pub fn slowdown(mut self, most: f64) -> Self {
        let ratio = self.compare(Compared::Rate).recip();
        self.figure("slowdown", ratio, "×", Target::AtMost(most))
    }

    /// The first side's p99 over the second's.
    pub fn p99_ratio(mut self, most: f64) -> Self {
        let ratio = self.compare(Compared::P99);
        self.figure("p99 ratio", ratio, "×", Target::AtMost(most))
    }

    fn compare(&mut self, by: Compared) -> f64 {
        self.compared = Some(by);
        by.of(&self.sides[0]) / self.sides[1..].iter().map(|side| by.of(side)).fold(0.0, f64::max)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figure {
    pub name: String,
    pub value: f64,
    pub unit: String,
    pub target: Option<Target>,
    pub reached: Option<bool>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Figure {
    fn measured(&self) -> String {
        format!("{} {}", self.name, amount(self.value, &self.unit))
    }

    fn goal(&self) -> Option<String> {
        Some(match self.target? {
            Target::AtLeast(least) => format!("≥ {}", amount(least, &self.unit)),
            Target::AtMost(most) => format!("≤ {}", amount(most, &self.unit)),
        })
    }

    fn verdict(&self) -> Option<&'static str> {
        self.reached.map(|reached| if reached { "reached" } else { "missed" })
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.goal().zip(self.verdict()) {
            Some((goal, verdict)) => write!(out, "{} ({goal}: {verdict})", self.measured()),
            None => out.write_str(&self.measured()),
        }
    }
}

fn amount(value: f64, unit: &str) -> String {
    let space = if unit.starts_with(char::is_alphabetic) { " " } else { "" };
    format!("{}{space}{unit}", number(value))
}

/// Three significant figures, or a whole number from 100 on.
fn number(value: f64) -> String {
    if value >= 100.0 {
        return grouped(value.round() as u64);
    }
    let decimals = (2.0 - value.abs().log10().floor()).clamp(1.0, 6.0) as usize;
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Nothing for a side whose single operations were not timed.
fn percentile(milliseconds: f64) -> String {
    if milliseconds == 0.0 { String::new() } else { number(milliseconds) }
}

/// With commas between the thousands.
pub fn grouped(whole: u64) -> String {
    match whole {
        ..1000 => whole.to_string(),
        _ => format!("{},{:03}", grouped(whole / 1000), whole % 1000),
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::{measure::Sample, plan::Args};

    fn side(name: &str, per_second: f64, p99_ms: f64) -> Series {
        Series::new(name, vec![Sample { per_second, p50_ms: 0.1, p95_ms: 0.2, p99_ms }])
    }

    #[test]
    fn ratios_are_to_the_fastest_peer_and_face_their_targets() {
        let sides =
            || [side("ours", 300.0, 8.0), side("slow", 50.0, 1.0), side("fast", 200.0, 2.0)];
        let said = |row: Row| row.figures[0].to_string();
        assert_eq!(said(Row::new("", "", sides()).rate_ratio(2.0)), "ratio 1.5× (≥ 2×: missed)");
        assert_eq!(said(Row::new("", "", sides()).p99_ratio(3.0)), "p99 ratio 4× (≤ 3×: missed)");
        let slowdown = said(Row::new("", "", sides()).slowdown(1.3));
        assert_eq!(slowdown, "slowdown 0.667× (≤ 1.3×: reached)");
    }

    #[test]
    fn numbers_keep_three_figures() {
        let shown = [0.0, 0.004_567, 10.0, 99.96, 1_002_003.4, -1.5].map(number);
        assert_eq!(shown, ["0", "0.00457", "10", "100", "1,002,003", "-1.5"]);
    }

    #[test]
    fn the_table_and_the_chart_are_drawn_from_the_json_alone() {
        let mut report = Report::new(Plan::new(&Args::parse_from(["bench"])).unwrap()).unwrap();
        let sides = [side("ours", 3000.0, 1.0), side("a<b", 1500.0, 1.0)];
        report.rows.push(Row::new("some/row", "Work", sides).rate_ratio(2.0));
        let read: Report = serde_json::from_str(&serde_json::to_string(&report).unwrap()).unwrap();
        let (table, chart) = (read.table(), Runs(vec![read]).chart());
        assert!(["some/row", "3,000", "ratio 2×", "reached"].iter().all(|it| table.contains(it)));
        assert!(chart.contains("a&lt;b") && chart.contains("1,500/s"), "{chart}");
        assert!(
            chart.contains(r#"width="480.0""#) && chart.contains(r#"width="240.0""#),
            "{chart}"
        );
    }
}
