//! Goes through a list in text, and hands each line to the format that it belongs to.

use super::lines::{Lines, is_comment};
use super::pairs::Pairs;
use super::records::Records;
use super::table::{Header, Headless};
use super::{Fault, check_size, entry, ipset, json, numbered, p2p, plain, registry, tor, web_page};

/// What earlier lines say about the next.
struct Reader<'a, 'r, 's> {
    lines: Lines<'a>,
    records: &'r mut Records<'s>,
    header: Option<Header>,
    headless: Headless,
    pairs: Pairs,
    /// Whether only comments have been read, so that a table's title may come.
    is_at_top: bool,
}

pub(super) fn read<'a>(text: &'a str, records: &mut Records) -> Result<(), Fault<'a>> {
    let (headless, pairs) = Default::default();
    let mut reader =
        Reader { lines: Lines::new(text), records, header: None, headless, pairs, is_at_top: true };
    while let Some(untrimmed) = reader.lines.next() {
        let line = untrimmed.trim_ascii();
        // Most lines of most lists are a bare prefix.
        if line.bytes().all(entry::is_address_byte)
            && let Ok(entry) = entry::published(line)
        {
            reader.records.add(entry, []);
        } else if reader.skips(line) {
            continue;
        } else {
            reader.line(line, untrimmed)?;
        }
        reader.is_at_top = false;
        check_size(reader.records.len()).map_err(|error| (line, error))?;
    }
    Ok(())
}

impl<'a> Reader<'a, '_, '_> {
    fn skips(&mut self, line: &str) -> bool {
        if entry::skip_separators(line).is_empty() {
            return true;
        }
        // Between semicolons, a row whose first cell is empty looks like a comment.
        let is_row = || self.header.as_ref().map_or(self.headless.fits(line), |header| header.fits(line));
        let is_comment = is_comment(line) && !(line.starts_with(';') && is_row());
        if is_comment {
            // Another list may start here.
            self.headless.allow_change();
        }
        is_comment
    }

    fn line(&mut self, line: &'a str, untrimmed: &'a str) -> Result<(), Fault<'a>> {
        if let Some(header) = self.header.as_ref().filter(|header| header.separates(untrimmed)) {
            let row = header.whole_row(untrimmed, &mut self.lines)?;
            return match header.row(row, &mut self.pairs, self.records) {
                Err(fault) if !numbered::read(row, self.records) => self.heading(untrimmed).ok_or(fault),
                _ => Ok(()),
            };
        }
        if p2p::read(line, self.records)? {
            return Ok(());
        }
        let start = line.trim_start_matches([',', '"', ' ', '\t']);
        if entry::address_at(start).is_some() {
            self.headless.note_plain(line)?;
            return plain::read(start, &mut self.pairs, self.records);
        }
        if line.starts_with('<') {
            return Err((line, web_page()));
        }
        let is_read = json::read(line, &mut self.lines, self.records)?
            || ipset::read(line, self.records)?
            || tor::read(line, self.records)?
            || registry::read(line, self.records)?
            || numbered::read(line, self.records)
            || self.headless.read(untrimmed, &mut self.pairs, self.records)?;
        if is_read { Ok(()) } else { self.heading(untrimmed).ok_or_else(|| entry::invalid(start)) }
    }

    /// Takes the header that `line` is, or that it is a title of.
    fn heading(&mut self, line: &'a str) -> Option<()> {
        // Rows above a header may be details of the export, and these have been taken for entries.
        if self.headless.has_rows() {
            return None;
        }
        let header = Header::find(line, &mut self.lines, self.is_at_top)?;
        self.pairs = Pairs::announced(header.starts_with_range());
        self.header = Some(header);
        Some(())
    }
}
