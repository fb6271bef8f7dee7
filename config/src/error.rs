//! What is wrong with an input, and where.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use miette::{
    Diagnostic, LabeledSpan, MietteError, MietteSpanContents, SourceCode, SourceSpan, SpanContents,
};

use crate::text::{self, Unreadable};

/// Refused input. It displays as `file:line: cause`; as a diagnostic it also shows the line and a remedy.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    message: String,
    help: Option<String>,
    file: Option<String>,
    excerpt: Option<Excerpt>,
}

/// The part of a line around a fault, safe to show. An error never holds on to a whole file.
#[derive(Clone, Debug)]
struct Excerpt {
    file: String,
    line: usize,
    column: usize,
    text: String,
    marked: Range<usize>,
}

impl Error {
    /// Users' text in `message` should have gone through [`text::printable`].
    pub fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Details { message: message.into(), help: None, file: None, excerpt: None }))
    }

    /// "`word` `complaint`", with the word made safe and short.
    pub fn about(word: &str, complaint: impl fmt::Display) -> Self {
        Self::new(format!("`{}` {complaint}", text::abridged(word, 100)))
    }

    pub(crate) fn unreadable(path: &Path, cause: &Unreadable) -> Self {
        Self::new(format!("cannot read {}: {cause}", text::printable_path(path)))
    }

    #[must_use]
    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Replaces the help with the likely word, if one of `candidates` is close to `word`.
    #[must_use]
    pub fn suggesting<'a>(self, word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        match text::closest(word, candidates) {
            Some(likely) => self.with_help(format!("did you mean `{}`?", text::printable(likely))),
            None => self,
        }
    }

    /// Blames a whole file.
    #[must_use]
    pub fn in_file(mut self, path: &Path) -> Self {
        self.0.file = Some(text::printable_path(path));
        self
    }

    /// Points at `part`, which is a slice of `source`, the text of the file at `path`.
    #[must_use]
    pub fn at(mut self, path: &Path, source: &str, part: &str) -> Self {
        const CONTEXT: usize = 80;
        let start = part.as_ptr().addr().wrapping_sub(source.as_ptr().addr());
        let Some((before, rest)) = source.split_at_checked(start) else { return self.in_file(path) };
        let lead = before.rsplit('\n').next().unwrap_or_default();
        let rest = rest.split('\n').next().unwrap_or_default();
        let (marked, after) = rest.split_at(rest.floor_char_boundary(part.len()));

        let shown = |part: &str| text::abridged(&part.replace('\t', " "), CONTEXT);
        let lead_shown = shown(&lead[lead.ceil_char_boundary(lead.len().saturating_sub(CONTEXT))..]);
        let marked = shown(marked);
        self.0.excerpt = Some(Excerpt {
            file: text::printable_path(path),
            line: before.bytes().filter(|byte| *byte == b'\n').count() + 1,
            column: lead.chars().count(),
            text: format!("{lead_shown}{marked}{} ", shown(after)),
            marked: lead_shown.len()..lead_shown.len() + marked.len().max(1),
        });
        self.in_file(path)
    }

    /// Counted from one.
    pub fn line(&self) -> Option<usize> {
        self.0.excerpt.as_ref().map(|excerpt| excerpt.line)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.0.file, self.line()) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl Diagnostic for Error {
    fn help<'a>(&'a self) -> Option<Box<dyn fmt::Display + 'a>> {
        Some(Box::new(self.0.help.as_ref()?))
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        Some(self.0.excerpt.as_ref()?)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let marked = self.0.excerpt.as_ref()?.marked.clone();
        Some(Box::new(std::iter::once(LabeledSpan::new_primary_with_span(None, marked))))
    }
}

impl SourceCode for Excerpt {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let (name, bytes) = (self.file.clone(), self.text.as_bytes());
        let all = (0..bytes.len()).into();
        Ok(Box::new(MietteSpanContents::new_named(name, bytes, all, self.line - 1, self.column, 1)))
    }
}
