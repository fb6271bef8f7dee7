//! The cells of a row, as slices of it, so that an error can point at one.

pub(super) const SEPARATORS: [char; 4] = ['\t', ',', ';', '|'];

/// Gives each cell without its quotes and the spaces around it.
pub(super) struct Cells<'a> {
    rest: Option<&'a str>,
    separator: char,
    /// Whether the last cell lacked its closing quote.
    is_open: bool,
}

impl<'a> Cells<'a> {
    pub fn new(row: &'a str, separator: char) -> Self {
        Self { rest: Some(row), separator, is_open: false }
    }

    /// Whether the row goes on in the next line.
    pub fn ends_in_quotes(mut self) -> bool {
        self.by_ref().for_each(drop);
        self.is_open
    }

    fn closing_quote(&self, quoted: &str) -> Option<usize> {
        let mut quotes = quoted.match_indices('"').map(|(at, _)| at);
        loop {
            let at = quotes.next()?;
            if quoted[at + 1..].starts_with('"') {
                quotes.next();
                continue;
            }
            let after = quoted[at + 1..].trim_start_matches(' ');
            if after.starts_with([self.separator, '#']) || after.trim_ascii_start().is_empty() {
                return Some(at);
            }
        }
    }
}

impl<'a> Iterator for Cells<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.rest.take()?.trim_start_matches(' ');
        let Some(quoted) = text.strip_prefix('"') else {
            let (cell, rest) = text.split_once(self.separator).unzip();
            self.rest = rest;
            return Some(cell.unwrap_or(text).trim_ascii());
        };
        let end = self.closing_quote(quoted);
        self.is_open = end.is_none();
        let (cell, after) = quoted.split_at(end.unwrap_or(quoted.len()));
        self.rest = after.split_once(self.separator).map(|(_, rest)| rest);
        Some(cell.trim_ascii())
    }
}
