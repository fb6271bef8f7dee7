//! Cuts a policy's text into tokens. A token is a slice of the text, which is also its position.

use std::path::Path;
use std::sync::Arc;

use super::{Origin, names};
use crate::Error;

/// A file and its text.
#[derive(Clone, Debug)]
pub(super) struct Source {
    pub path: Arc<Path>,
    pub text: Arc<String>,
}

/// A word, a string with its quotes, one of `{ } , =`, or nothing at the end of a line.
pub(super) type Token<'a> = &'a str;

#[derive(Clone)]
pub(super) struct Lexer<'a> {
    pub source: &'a Source,
    text: &'a str,
    at: usize,
    line: u32,
}

/// By byte: whether it ends a word.
const ENDS_WORD: [bool; 256] = {
    let mut table = [false; 256];
    let mut rest: &[u8] = b" \t\n\r\x0b\x0c{},=#\"";
    while let [first, others @ ..] = rest {
        table[*first as usize] = true;
        rest = others;
    }
    table
};

impl<'a> Lexer<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self::resume(source, 0)
    }

    /// Starts at a [`Lexer::position`] of an earlier pass. Origins then count lines from there.
    pub fn resume(source: &'a Source, at: usize) -> Self {
        Self { source, text: &source.text, at, line: 1 }
    }

    /// Where the last token ended.
    pub fn position(&self) -> usize {
        self.at
    }

    pub fn position_of(&self, token: Token) -> usize {
        token.as_ptr().addr() - self.text.as_ptr().addr()
    }

    pub fn origin(&self) -> Origin {
        Origin { file: self.source.path.clone(), line: self.line }
    }

    /// The next token of this line. At its end, and before a comment, that is empty, again and again.
    pub fn next(&mut self) -> Token<'a> {
        let bytes = self.text.as_bytes();
        let mut start = self.at;
        while let Some(b' ' | b'\t' | b'\r' | 0x0b | 0x0c) = bytes.get(start) {
            start += 1;
        }
        self.at = match bytes.get(start) {
            None | Some(b'\n' | b'#') => return &self.text[self.at..self.at],
            Some(b'{' | b'}' | b',' | b'=') => start + 1,
            Some(b'"') => self.end_of_string(start),
            Some(_) => self.end_of_word(start),
        };
        &self.text[start..self.at]
    }

    /// Takes the next token if it is `keyword`.
    pub fn take(&mut self, keyword: &str) -> bool {
        self.take_all(&[keyword])
    }

    /// Takes the next tokens if they are `keywords`.
    pub fn take_all(&mut self, keywords: &[&str]) -> bool {
        let before = self.at;
        let found = keywords.iter().all(|keyword| self.next().eq_ignore_ascii_case(keyword));
        if !found {
            self.at = before;
        }
        found
    }

    /// What is left of this line.
    pub fn rest_of_line(&self) -> &'a str {
        let rest = &self.text[self.at..];
        &rest[..rest.find('\n').unwrap_or(rest.len())]
    }

    /// Moves to the next line, if there is one.
    pub fn next_line(&mut self) -> bool {
        self.at += self.rest_of_line().len();
        let more = self.at < self.text.len();
        if more {
            self.at += 1;
            self.line += 1;
        }
        more
    }

    /// The next item of the list that `open` began, or `None` at its closing brace.
    pub fn next_in_list(&mut self, open: Token) -> Result<Option<Token<'a>>, Error> {
        let unclosed = |lexer: &Self| lexer.blame(open, Error::new("this `{` has no `}`"));
        loop {
            match self.next() {
                "" if self.next_line() => {}
                "," => {}
                "}" => return Ok(None),
                "" | "{" | "=" => return Err(unclosed(self)),
                item if names::find(names::ACTIONS, item).is_some() => return Err(unclosed(self)),
                item => return Ok(Some(item)),
            }
        }
    }

    /// The text of the next token, which must be a string; `what` says what it is for.
    pub fn string(&mut self, what: &str) -> Result<(Token<'a>, String), Error> {
        let token = self.next();
        if !token.starts_with('"') {
            let error = expected(&format!("{what} in double quotes"), token);
            let curly = token.starts_with(['“', '”', '„', '‘', '\'']);
            return Err(self.blame(token, if curly { error.with_help("use plain \" quotes") } else { error }));
        }
        match unquote(token) {
            Ok(text) if text.is_empty() => Err(Error::new(format!("{what} cannot be empty"))),
            other => other,
        }
        .map(|text| (token, text))
        .map_err(|error| self.blame(token, error))
    }

    pub fn blame(&self, token: Token, error: Error) -> Error {
        error.at(&self.source.path, self.text, token)
    }

    /// An unclosed string ends with its line, and [`unquote`] refuses it.
    fn end_of_string(&self, start: usize) -> usize {
        let bytes = self.text.as_bytes();
        let mut at = start + 1;
        loop {
            match bytes[at..] {
                [] | [b'\n', ..] => return at,
                [b'"', ..] => return at + 1,
                [b'\\', b'"' | b'\\', ..] => at += 2,
                _ => at += 1,
            }
        }
    }

    fn end_of_word(&self, start: usize) -> usize {
        let bytes = self.text.as_bytes();
        let mut at = start;
        loop {
            while at < bytes.len() && !ENDS_WORD[usize::from(bytes[at])] {
                at += 1;
            }
            if bytes.get(at) != Some(&b',') || !self.joins_flags(start, at) {
                return at;
            }
            at += 1;
        }
    }

    /// The commas in `syn/syn,ack` do not separate items.
    fn joins_flags(&self, start: usize, comma: usize) -> bool {
        let is_flag =
            |word: Option<&str>| word.is_some_and(|word| names::find(names::TCP_FLAGS, word).is_some());
        is_flag(self.text[start..comma].rsplit([',', '/']).next())
            && is_flag(self.text[comma + 1..].split(|c: char| !c.is_ascii_alphabetic()).next())
    }
}

/// "expected `what`, found `token`".
pub(super) fn expected(what: &str, token: Token) -> Error {
    match token {
        "" => Error::new(format!("expected {what}, but the line ends")),
        _ => Error::new(format!("expected {what}, found `{}`", crate::text::abridged(token, 60))),
    }
}

/// Whether `text` is one token without quotes around it.
pub(super) fn is_word(text: &str) -> bool {
    !text.is_empty() && !text.bytes().any(|byte| ENDS_WORD[usize::from(byte)])
}

/// The text of a string token.
pub(super) fn unquote(token: Token) -> Result<String, Error> {
    let bad_escape = || {
        Error::new("this string has an unknown escape")
            .with_help(r#"the escapes are \" \\ \n \r \t and \u{HEX}"#)
    };
    let mut text = String::new();
    let mut chars = token.chars();
    chars.next();
    loop {
        text.push(match chars.next().ok_or_else(|| Error::new("this string has no closing quote"))? {
            '"' => return Ok(text),
            '\\' => match chars.next().ok_or_else(bad_escape)? {
                plain @ ('"' | '\\') => plain,
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'u' => {
                    let braced = chars.as_str().strip_prefix('{').and_then(|rest| rest.split_once('}'));
                    let (digits, rest) = braced.ok_or_else(bad_escape)?;
                    chars = rest.chars();
                    u32::from_str_radix(digits, 16).ok().and_then(char::from_u32).ok_or_else(bad_escape)?
                }
                _ => return Err(bad_escape()),
            },
            plain => plain,
        });
    }
}

/// The string token for `text`.
pub(super) fn quote(text: &str) -> String {
    format!("\"{}\"", crate::text::printable(&text.replace('\\', r"\\").replace('"', "\\\"")))
}
