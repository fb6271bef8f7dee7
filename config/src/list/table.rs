//! CSV and its relatives: rows under a header, and rows without one whose entry is not their first cell.
//!
//! Titles and headers are the only text that is passed over without being marked as a comment. So a header
//! must prove itself, by naming a column of addresses or by being as wide as the row below it.

use smallvec::SmallVec;

use super::cells::{Cells, SEPARATORS};
use super::column::{Column, Field};
use super::lines::{Lines, is_comment};
use super::pairs::Pairs;
use super::records::Records;
use super::{Fault, entry, numbered, row};
use crate::Error;

/// The most rows above a header, and the most lines of one row.
const MOST_LINES: usize = 30;

type Fields<'a> = SmallVec<[Field<'a>; 12]>;

pub(super) struct Header {
    /// Without one, there is a single column or they are lined up with spaces, and rows are plain lines.
    separator: Option<char>,
    columns: Vec<Column>,
}

impl Header {
    /// The header that `line` is, or at the top of a file one below it. `lines` then goes on below that.
    pub fn find<'a>(line: &'a str, lines: &mut Lines<'a>, is_at_top: bool) -> Option<Self> {
        let is_data = |line: &str| entry::holds_address(line) || numbered::is_row(line);
        if is_data(line) {
            return None;
        }
        let is_blank = |line: &str| entry::skip_separators(line).is_empty() || is_comment(line.trim_ascii());
        let mut below = lines.clone().filter(|line| !is_blank(line)).peekable();
        let mut top = vec![line];
        let titles = std::iter::from_fn(|| below.next_if(|line| is_at_top && !is_data(line)));
        top.extend(titles.take(MOST_LINES));
        let (row, last) = (below.next().filter(|row| is_at_top && is_data(row)), top[top.len() - 1]);
        // A first row that lacks its address must not pass for the header, and the header for its title.
        let is_as_wide = |header: &Self| header.columns.len() == header.cells(last).count();
        let named = top.iter().rev().find_map(|&names| {
            let header =
                Self::of(names, None).filter(|it| names == last || it.separates(last) && is_as_wide(it));
            header.map(|header| (names, header))
        });
        let (names, header) = named.or_else(|| Some((last, Self::of(last, row)?)))?;
        lines.resume(&names[names.len()..]);
        Some(header)
    }

    fn of(line: &str, row: Option<&str>) -> Option<Self> {
        let separated = SEPARATORS.into_iter().filter(|separator| line.contains(*separator));
        let mut headers = separated.filter_map(|it| Self::with(Some(it), Cells::new(line, it)));
        let proven =
            headers.find(|header| header.has_entries() || row.is_some_and(|it| header.tops(line, it)));
        proven.or_else(|| {
            let names = line.trim_ascii().split("  ").map(str::trim_ascii).filter(|name| !name.is_empty());
            let words = Self::with(None, line.split_ascii_whitespace()).filter(Self::starts_with_range);
            let is_led_by_entry = |it: &Self| it.starts_with_range() || it.columns[0].holds_entries();
            let has_length = |it: &Self| it.columns.contains(&Column::Length) && !it.starts_with_range();
            words.or(Self::with(None, names)).filter(|it| is_led_by_entry(it) && !has_length(it))
        })
    }

    /// A row with a damaged address must not pass for names. It nearly always has a number or a date.
    fn with<'a>(separator: Option<char>, names: impl Iterator<Item = &'a str>) -> Option<Self> {
        let is_value = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_digit()) && !name.contains(char::is_alphabetic)
        };
        let columns: Option<Vec<_>> =
            names.map(|name| (!is_value(name)).then(|| Column::named(name))).collect();
        Some(Self { separator, columns: columns.filter(|columns| !columns.is_empty())? })
    }

    fn has_entries(&self) -> bool {
        let has = |column| self.columns.contains(&column);
        self.columns.iter().any(|column| column.holds_entries()) || (has(Column::First) && has(Column::Last))
    }

    /// Whether `line` has a cell for each one of `row`, and above its address a word that is no host name.
    fn tops(&self, line: &str, row: &str) -> bool {
        let (names, fields) = (self.fields(line), self.fields(row));
        let is_word = |name: &str| name.starts_with(char::is_alphabetic) && !name.contains(['.', ':']);
        let mut above = names.iter().zip(&fields).filter(|(_, field)| row::has_address(field));
        names.len() == fields.len() && above.next().is_some_and(|(name, _)| is_word(name.text))
    }

    pub fn starts_with_range(&self) -> bool {
        self.columns.starts_with(&[Column::First, Column::Last])
    }

    pub fn separates(&self, line: &str) -> bool {
        self.separator.is_some_and(|separator| line.contains(separator) || line.starts_with('"'))
    }

    /// Whether `line` has an address where this table can have its entries.
    pub fn fits(&self, line: &str) -> bool {
        let is_in_place = |field: &Field| field.column > Column::Other || !self.has_entries();
        self.separator == Some(';')
            && self.fields(line).iter().any(|field| is_in_place(field) && row::has_address(field))
    }

    fn cells<'a>(&self, row: &'a str) -> Cells<'a> {
        Cells::new(row, self.separator.unwrap_or('\n'))
    }

    fn fields<'a>(&self, row: &'a str) -> Fields<'a> {
        let columns = self.columns.iter().copied().chain(std::iter::repeat(Column::Other));
        self.cells(row).zip(columns).map(|(text, column)| Field { column, text }).collect()
    }

    /// `line`, with the lines that a quoted cell goes on in. A stray quote must not swallow rows.
    pub fn whole_row<'a>(&self, line: &'a str, lines: &mut Lines<'a>) -> Result<&'a str, Fault<'a>> {
        let is_open = |row: &str| row.contains('"') && self.cells(row).ends_in_quotes();
        if !is_open(line) {
            return Ok(line);
        }
        let row = (0..MOST_LINES).map_while(|_| lines.extend(line)).find(|row| !is_open(row));
        let hides_address = |cell: &str| cell.contains('\n') && entry::holds_address(cell);
        row.filter(|row| self.cells(row).count() == self.columns.len() && !self.cells(row).any(hides_address))
            .ok_or_else(|| (line, Error::new("a quote on this line is not closed")))
    }

    pub fn row<'a>(&self, row: &'a str, pairs: &mut Pairs, records: &mut Records) -> Result<(), Fault<'a>> {
        let fields = self.fields(row);
        if add(&fields, pairs, records)? {
            return Ok(());
        }
        let named = fields.iter().find(|field| field.column.holds_entries() || field.column == Column::First);
        Err(named.map_or_else(|| (row, Error::new("this row has no address")), |it| row::missing(it.text)))
    }
}

/// Gives whether the row has an entry.
fn add<'a>(fields: &[Field<'a>], pairs: &mut Pairs, records: &mut Records) -> Result<bool, Fault<'a>> {
    let Some((entry, _)) = row::entry_among(fields, pairs)? else { return Ok(false) };
    if fields.iter().any(|field| !field.text.is_empty() && !row::has_address(field)) {
        records.describe(entry);
    }
    records.add(entry, fields.iter().copied());
    Ok(true)
}

/// Rows without a header. Their entries must stay in one column, or else a row whose own address is
/// damaged would give another one.
#[derive(Default)]
pub(super) struct Headless {
    /// The separator and the position of the entry in the last such row.
    layout: Option<(char, usize)>,
    /// Where the entry was in the last line, unless a comment has come since.
    position: Option<usize>,
}

impl Headless {
    pub fn allow_change(&mut self) {
        self.position = None;
    }

    pub fn has_rows(&self) -> bool {
        self.position.is_some_and(|position| position > 0)
    }

    /// Whether `line` has an address where the rows before it had theirs, between semicolons.
    pub fn fits(&self, line: &str) -> bool {
        let Some((';', position)) = self.layout else { return false };
        Cells::new(line, ';').nth(position).is_some_and(|cell| entry::address_at(cell).is_some())
    }

    /// For a line in which nothing but empty cells comes before the entry.
    pub fn note_plain<'a>(&mut self, line: &'a str) -> Result<(), Fault<'a>> {
        match self.layout.filter(|_| self.has_rows()) {
            Some((separator, _)) if line.starts_with([separator, '"']) || separator == '\t' => Ok(()),
            _ => self.keep_to(0, line),
        }
    }

    fn keep_to<'a>(&mut self, position: usize, part: &'a str) -> Result<(), Fault<'a>> {
        match self.position.replace(position) {
            Some(before) if before != position => {
                let (now, before) = (position + 1, before + 1);
                Err((
                    part,
                    Error::new(format!("the address is in column {now} here, and in column {before} above")),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Gives whether `line` is such a row.
    pub fn read<'a>(
        &mut self,
        line: &'a str,
        pairs: &mut Pairs,
        records: &mut Records,
    ) -> Result<bool, Fault<'a>> {
        for separator in SEPARATORS.into_iter().filter(|separator| line.contains(*separator)) {
            let fields: Fields = Cells::new(line, separator).map(Field::unnamed).collect();
            let Some(position) = fields.iter().position(row::has_address) else { continue };
            if let Some(damaged) = fields[..position].iter().find(|it| entry::resembles_address(it.text)) {
                return Err(entry::invalid(damaged.text));
            }
            self.keep_to(position, fields[position].text)?;
            self.layout = Some((separator, position));
            return add(&fields, pairs, records);
        }
        Ok(false)
    }
}
