//! The rows that compare sides, as an SVG chart. Each row's bars start at zero and have their own
//! scale.

use super::{Compared, Row, Runs, amount};

const WIDTH: f64 = 760.0;
const MARGIN: f64 = 16.0;
const BAR_START: f64 = 140.0;
const LONGEST_BAR: f64 = 480.0;
const LINE: f64 = 17.0;
const STYLE: &str = "text{font:12px system-ui,sans-serif;fill:#1f2328}\
                     .work{font-weight:600}.note{font-size:11px;fill:#59636e}\
                     .reached{fill:#1a7f37}.missed{fill:#bc4c00}\
                     .end,.reached,.missed{text-anchor:end}";

impl Runs {
    /// Each run's rows, with its caption below them.
    pub fn chart(&self) -> String {
        let (mut body, mut top) = (String::new(), MARGIN);
        for run in &self.0 {
            for row in &run.rows {
                if let Some(by) = row.compared {
                    body += &draw(row, by, top);
                    top += LINE * (row.sides.len() as f64 + 1.8);
                }
            }
            body += &text(MARGIN, top, "note", &format!("Above, one run: {}", run.caption()));
            top += LINE + MARGIN;
        }
        let height = top.ceil();
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             viewBox=\"0 0 {WIDTH} {height}\" role=\"img\">\n\
             <title>Cubbyhole's benchmark</title>\n<style>{STYLE}</style>\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
        )
    }
}

fn draw(row: &Row, by: Compared, top: f64) -> String {
    let mut drawn = text(MARGIN, top, "work", &row.work);
    if let Some(figure) = row.figures.first() {
        drawn += &text(WIDTH - MARGIN, top, figure.verdict().unwrap_or("end"), &figure.to_string());
    }
    let longest = row.sides.iter().map(|side| by.of(side)).fold(f64::MIN_POSITIVE, f64::max);
    for (index, side) in row.sides.iter().enumerate() {
        let (top, value) = (top + LINE * (index + 1) as f64, by.of(side));
        let length = LONGEST_BAR * value / longest;
        let colour = if index == 0 { "#0969da" } else { "#afb8c1" };
        let label = amount(value, by.unit());
        drawn += &text(BAR_START - 8.0, top, "end", &side.name);
        drawn += &format!(
            "<rect x=\"{BAR_START}\" y=\"{:.1}\" width=\"{length:.1}\" height=\"13\" \
             fill=\"{colour}\"/>\n",
            top + 1.0
        );
        drawn += &text(BAR_START + length + 6.0, top, "value", &label);
    }
    drawn
}

fn text(x: f64, top: f64, class: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<text x=\"{x:.1}\" y=\"{:.1}\" class=\"{class}\">{words}</text>\n", top + 12.0)
}
