//! A policy together with its text, so that it can be printed as its author wrote it, less some rules.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::lexer::{Lexer, Source, quote};
use super::listed::{ListFile, ListSummary};
use super::{Files, Origin, Policy, parser};
use crate::{Error, text};

#[derive(Debug)]
pub struct Document {
    pub policy: Policy,
    pub(crate) outline: Outline,
}

/// A file, and the places in it that cannot just be copied.
#[derive(Debug)]
pub(crate) struct Outline {
    pub(super) source: Source,
    pub(super) marks: Vec<Mark>,
}

#[derive(Debug)]
pub(super) struct Mark {
    pub span: Range<usize>,
    pub part: Part,
}

#[derive(Debug)]
pub(super) enum Part {
    /// A position in [`Policy::rules`].
    Rule(usize),
    Include(Box<Outline>),
    /// The name of a list file.
    List(Arc<ListFile>),
}

impl Document {
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load_from(path, &mut Files::disk())
    }

    pub fn load_from(path: impl AsRef<Path>, files: &mut Files) -> Result<Self, Error> {
        let path = path.as_ref();
        let text = files.read(path).map_err(|cause| Error::unreadable(path, &cause))?;
        parser::parse(Source { path: path.into(), text }, files)
    }

    /// Reads `text` as if it were the file at `path`.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let text = text::decode(text.into()).map_err(|cause| Error::unreadable(path, &cause))?;
        parser::parse(Source { path: path.into(), text: Arc::new(text) }, &mut Files::disk())
    }

    /// The policy's own file, then those that it includes.
    pub fn texts(&self) -> Vec<&Path> {
        self.outline.with_included().into_iter().map(|outline| &*outline.source.path).collect()
    }

    /// The list files that its sets name.
    pub fn lists(&self) -> Vec<&Path> {
        self.list_files().map(|list| &*list.source.path).collect()
    }

    /// What each of [`Document::lists`] gave.
    pub fn list_summaries(&self) -> Vec<ListSummary> {
        self.list_files().map(ListFile::summary).collect()
    }

    fn list_files(&self) -> impl Iterator<Item = &ListFile> {
        let marks = self.outline.with_included().into_iter().flat_map(|outline| &outline.marks);
        marks.filter_map(|mark| if let Part::List(list) = &mark.part { Some(&**list) } else { None })
    }

    /// The words of each `set` statement after that keyword, without commas and comments.
    pub fn set_statements(&self) -> Vec<Vec<&str>> {
        self.outline.with_included().into_iter().flat_map(|outline| set_statements(&outline.source)).collect()
    }

    /// The text with only those rules whose position in [`Policy::rules`] is one to `keep`, a rule a line.
    ///
    /// Everything else stays, but for the comment on a removed rule's own line. Included files are written
    /// in place and list files get absolute paths, so the result is valid wherever it is saved.
    pub fn with_rules(&self, keep: impl Fn(usize) -> bool) -> String {
        self.outline.with_rules(&keep, &|at| self.policy.rules[at].to_string())
    }
}

impl Outline {
    /// `print` gives a rule on one line.
    pub fn with_rules(&self, keep: &dyn Fn(usize) -> bool, print: &dyn Fn(usize) -> String) -> String {
        let mut out = String::new();
        self.write(keep, print, &mut out);
        out
    }

    fn write(&self, keep: &dyn Fn(usize) -> bool, print: &dyn Fn(usize) -> String, out: &mut String) {
        let source = self.source.text.as_str();
        let mut copied = 0;
        for Mark { span, part } in &self.marks {
            copy(&source[copied..span.start], out);
            let written = &source[span.clone()];
            let rest_of_line = source[span.end..].split_inclusive('\n').next().unwrap_or_default();
            copied = span.end;
            match part {
                Part::Rule(at) if !keep(*at) => {
                    out.truncate(out.trim_end_matches([' ', '\t']).len());
                    copied += rest_of_line.len();
                }
                Part::Rule(at) if written.contains('\n') => {
                    for comment in comments_within(&self.source, span) {
                        copy(comment, out);
                        out.push('\n');
                    }
                    out.push_str(&print(*at));
                }
                Part::Rule(_) => copy(written, out),
                Part::List(list) => {
                    let path = &list.source.path;
                    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_path_buf());
                    out.push_str(&quote(&path.to_string_lossy()));
                }
                Part::Include(included) => {
                    out.push_str("# ");
                    copy(written, out);
                    copy(rest_of_line.trim_end(), out);
                    out.push('\n');
                    included.write(keep, print, out);
                    copied += rest_of_line.len();
                }
            }
        }
        copy(&source[copied..], out);
        if !out.is_empty() && !out.ends_with('\n') {
            out.push('\n');
        }
    }

    /// Points `error` at the statement that starts at `origin`.
    pub fn blame(&self, origin: &Origin, error: Error) -> Error {
        let mut sources = self.with_included().into_iter().map(|outline| &outline.source);
        let Some(Source { path, text }) = sources.find(|source| source.path == origin.file) else {
            return error;
        };
        error.at(path, text, text.split('\n').nth(origin.line as usize - 1).unwrap_or_default().trim())
    }

    fn with_included(&self) -> Vec<&Self> {
        let included = self.marks.iter().flat_map(|mark| match &mark.part {
            Part::Include(included) => included.with_included(),
            _ => Vec::new(),
        });
        std::iter::once(self).chain(included).collect()
    }

    pub(super) fn find_rule(&self, wanted: usize) -> Option<(&Source, Range<usize>)> {
        self.marks.iter().find_map(|mark| match &mark.part {
            Part::Rule(at) if *at == wanted => Some((&self.source, mark.span.clone())),
            Part::Include(included) => included.find_rule(wanted),
            _ => None,
        })
    }
}

/// Copies text, escaping what a terminal would act on. In a string the escape means the same.
fn copy(written: &str, out: &mut String) {
    for c in written.chars() {
        match c {
            '\n' | '\t' => out.push(c),
            '\x0b' | '\x0c' => out.push(' '),
            _ if text::is_unprintable(c) => out.extend(c.escape_default()),
            _ => out.push(c),
        }
    }
}

fn set_statements(source: &Source) -> Vec<Vec<&str>> {
    let (mut lexer, mut statements) = (Lexer::new(source), Vec::new());
    loop {
        // A line within braces may start with any word, but has no `=`.
        if lexer.take("set")
            && let name = lexer.next()
            && lexer.take("=")
        {
            let (mut words, mut is_in_braces) = (vec![name], false);
            loop {
                match lexer.next() {
                    "" if is_in_braces && lexer.next_line() => {}
                    "" => break,
                    brace @ ("{" | "}") => is_in_braces = brace == "{",
                    "," => {}
                    word => words.push(word),
                }
            }
            statements.push(words);
        }
        if !lexer.next_line() {
            return statements;
        }
    }
}

fn comments_within<'a>(source: &'a Source, span: &Range<usize>) -> Vec<&'a str> {
    let mut lexer = Lexer::resume(source, span.start);
    let mut comments = Vec::new();
    while lexer.position() < span.end {
        if lexer.next().is_empty() {
            comments.extend(Some(lexer.rest_of_line().trim()).filter(|comment| !comment.is_empty()));
            lexer.next_line();
        }
    }
    comments
}
