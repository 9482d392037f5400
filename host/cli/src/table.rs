//! Tables for people. Every cell is made printable, so a row is always one line.

use std::fmt::Display;

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, style};
use cubbyhole_rules::text::printable;

use crate::{output, units};

const GAP: &str = "  ";
/// One long key must not push every other row's columns off the screen.
const WIDEST_PADDING: usize = 60;
/// Characters of a value that a cell shows.
const PREVIEW_CHARS: usize = 60;

#[derive(Default)]
pub struct Table {
    heading: Option<Vec<String>>,
    rows: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl Table {
    pub fn new(heading: &[&str]) -> Self {
        let mut table = Self::default();
        table.row(heading);
        table.heading = table.rows.pop();
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Display>) {
        let cells: Vec<String> =
            cells.into_iter().map(|cell| printable(&cell.to_string()).into_owned()).collect();
        self.widths.resize(self.widths.len().max(cells.len()), 0);
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            *width = measure_text_width(cell).clamp(*width, WIDEST_PADDING);
        }
        self.rows.push(cells);
    }

    /// A row of a table without a heading: an indented label and its value.
    pub fn field(&mut self, label: &str, value: impl Display) {
        self.row([format!("  {label}"), value.to_string()]);
    }

    /// Prints the rows added so far, so that a long list can go out page by page.
    pub fn print(&mut self) -> Result<()> {
        output::bytes(self.take_text().as_bytes())
    }

    /// Prints the table, or says on standard error why it has no rows.
    pub fn print_or(&mut self, if_empty: impl Display) -> Result<()> {
        if self.rows.is_empty() {
            output::note(if_empty);
        }
        self.print()
    }

    fn take_text(&mut self) -> String {
        let mut text = String::new();
        for row in std::mem::take(&mut self.rows) {
            if let Some(heading) = self.heading.take() {
                text += &format!("{}\n", style(self.line(&heading)).bold());
            }
            text += &format!("{}\n", self.line(&row));
        }
        text
    }

    fn line(&self, cells: &[String]) -> String {
        let padded = cells.iter().zip(&self.widths);
        let padded = padded.map(|(cell, width)| pad_str(cell, *width, Alignment::Left, None));
        padded.collect::<Vec<_>>().join(GAP).trim_end().to_owned()
    }
}

/// The start of a value, for a table's cell.
pub fn preview(value: &[u8]) -> String {
    let Ok(text) = str::from_utf8(value) else {
        return format!("({}, not text)", units::size(value.len() as u64));
    };
    match text.char_indices().nth(PREVIEW_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_what_a_terminal_shows() {
        let mut table = Table::default();
        table.row(["日本語", "wide"]);
        table.row(["a\nb", "escaped"]);
        assert_eq!(table.take_text(), "日本語  wide\na\\nb    escaped\n");
    }
}
