//! The figures of a run, as Markdown.

use std::fmt::{self, Display};
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// What a page has around the part that a run replaces.
const MARKS: [&str; 2] =
    ["<!-- Written by the benchmark: start -->", "<!-- Written by the benchmark: end -->"];

pub struct Table {
    title: String,
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: &str, header: impl IntoIterator<Item = impl ToString>) -> Self {
        let header = header.into_iter().map(|cell| cell.to_string()).collect();
        Self { title: title.into(), header, rows: Vec::new() }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }
}

/// Leaves out the columns that are empty, and itself if it has no rows.
impl Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let cells = |column: usize| self.rows.iter().map(move |row| row[column].as_str());
        let columns = (0..self.header.len()).filter(|column| cells(*column).any(|cell| !cell.is_empty()));
        let columns: Vec<_> = columns
            .map(|column| {
                let width =
                    cells(column).chain([&*self.header[column]]).map(|cell| cell.chars().count()).max();
                let is_figures = cells(column).all(|cell| !cell.starts_with(char::is_alphabetic));
                (column, width.unwrap_or(0).max(3), is_figures)
            })
            .collect();
        if columns.is_empty() {
            return Ok(());
        }
        writeln!(out, "### {}\n", self.title)?;
        let mut rule = vec![String::new(); self.header.len()];
        for &(column, width, is_figures) in &columns {
            rule[column] = "-".repeat(width - 1) + if is_figures { ":" } else { "-" };
        }
        for row in [&self.header, &rule].into_iter().chain(&self.rows) {
            for &(column, width, is_figures) in &columns {
                let cell = &row[column];
                if is_figures { write!(out, "| {cell:>width$} ") } else { write!(out, "| {cell:<width$} ") }?;
            }
            writeln!(out, "|")?;
        }
        writeln!(out)
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
}

impl Goal {
    fn judge(self, what: &str, measured: f64) -> Vec<String> {
        let (goal, is_met) = match self {
            Self::AtMost(limit) => (format!("≤ {limit}"), measured <= limit),
            Self::AtLeast(limit) => (format!("≥ {limit}"), measured >= limit),
        };
        vec![what.into(), goal, figure(measured), if is_met { "met" } else { "MISSED" }.into()]
    }
}

pub struct Report {
    /// Those that the project is judged by, and the others.
    headlines: Table,
    targets: Table,
    tables: Vec<Table>,
    omissions: Vec<String>,
    failures: Vec<String>,
}

impl Report {
    pub fn new() -> Self {
        let [headlines, targets] = ["Targets", "Further targets"]
            .map(|title| Table::new(title, ["Figure", "Target", "Measured", "Result"]));
        Self { headlines, targets, tables: Vec::new(), omissions: Vec::new(), failures: Vec::new() }
    }

    pub fn table(&mut self, table: Table) {
        self.tables.push(table);
    }

    /// Judges a figure at the top of the report, unless this run did not measure it.
    pub fn headline(&mut self, what: &str, goal: Goal, measured: Option<f64>) {
        self.headlines.rows.extend(measured.map(|measured| goal.judge(what, measured)));
    }

    /// The same, at the end of the report.
    pub fn target(&mut self, what: &str, goal: Goal, measured: Option<f64>) {
        self.targets.rows.extend(measured.map(|measured| goal.judge(what, measured)));
    }

    /// Notes something that was asked for and could not be measured.
    pub fn omit(&mut self, what: impl Display, why: impl Display) {
        self.omissions.push(announce("not run", what, why));
    }

    /// Runs one part of the benchmark. If it fails, so does the run, but only once the rest is measured.
    pub fn attempt<T>(&mut self, what: impl Display, part: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        // The test hosts panic when they cannot be set up.
        let outcome =
            catch_unwind(AssertUnwindSafe(|| part(self))).unwrap_or_else(|_| Err(anyhow!("it panicked")));
        outcome.map_err(|error| self.failures.push(announce("FAILED", what, error))).ok()
    }

    pub fn outcome(&self) -> Result<()> {
        ensure!(self.failures.is_empty(), "some parts failed:\n{}", self.failures.join("\n"));
        Ok(())
    }
}

/// Says it all at once, and returns the first line for the report.
fn announce(heading: &str, what: impl Display, why: impl Display) -> String {
    let text = format!("{what}: {why:#}");
    eprintln!("{heading}: {text}");
    text.lines().next().unwrap_or_default().into()
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let list = |title: &str, lines: &[String]| match lines {
            [] => String::new(),
            _ => format!("### {title}\n\n- {}\n\n", lines.join("\n- ")),
        };
        out.write_str(&list("Failed", &self.failures))?;
        [&self.headlines]
            .into_iter()
            .chain(&self.tables)
            .chain([&self.targets])
            .try_for_each(|table| table.fmt(out))?;
        out.write_str(&list("Not run", &self.omissions))
    }
}

/// A page of the manual with a marked part for figures.
pub struct Page<'a> {
    path: &'a Path,
    before: String,
    after: String,
}

impl<'a> Page<'a> {
    pub fn open(path: &'a Path) -> Result<Self> {
        let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let parts =
            text.split_once(MARKS[0]).and_then(|(before, rest)| Some((before, rest.split_once(MARKS[1])?.1)));
        let (before, after) =
            parts.with_context(|| format!("{} has no marked part for figures", path.display()))?;
        Ok(Self { path, before: before.into(), after: after.into() })
    }

    pub fn replace(self, figures: &str) -> Result<()> {
        let text = format!("{}{}\n\n{}\n\n{}{}", self.before, MARKS[0], figures.trim(), MARKS[1], self.after);
        fs::write(self.path, text).with_context(|| format!("cannot write {}", self.path.display()))
    }
}

/// Three significant digits, with commas between thousands.
pub fn figure(value: f64) -> String {
    match value.abs() {
        ..0.1 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        size => {
            let unit = 10f64.powf(size.log10().floor() - 2.0);
            format!("{}{}", if value < 0.0 { "-" } else { "" }, count(((size / unit).round() * unit) as u128))
        }
    }
}

pub fn count(value: u128) -> String {
    if value < 1000 { value.to_string() } else { format!("{},{:03}", count(value / 1000), value % 1000) }
}

/// A figure, or an empty cell.
pub fn cell(value: Option<f64>) -> String {
    value.map(figure).unwrap_or_default()
}
