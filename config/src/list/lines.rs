//! The lines of a list, for readers of which some take more than one.

#[derive(Clone)]
pub(super) struct Lines<'a> {
    text: &'a str,
    /// Where the next line starts.
    at: usize,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    /// The text from the start of `part`, which is a slice of it, to the end of the file.
    pub fn onwards(&self, part: &str) -> &'a str {
        &self.text[self.offset(part)..]
    }

    /// `part` and what follows it, up to the end of the next line, which is taken.
    pub fn extend(&mut self, part: &str) -> Option<&'a str> {
        let next = self.next()?;
        Some(&self.text[self.offset(part)..self.offset(next) + next.len()])
    }

    /// Goes on at `rest`, which is a slice of the text.
    pub fn resume(&mut self, rest: &str) {
        self.at = self.offset(rest);
    }

    fn offset(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }
}

impl<'a> Iterator for Lines<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let rest = self.text.get(self.at..).filter(|rest| !rest.is_empty())?;
        let line = &rest[..rest.find('\n').unwrap_or(rest.len())];
        self.at += line.len() + 1;
        Some(line)
    }
}

/// Of a trimmed line. A blank one counts.
pub(super) fn is_comment(line: &str) -> bool {
    matches!(line.as_bytes(), [] | [b'#' | b';', ..] | [b'/', b'/', ..])
}
