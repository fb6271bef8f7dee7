//! Text as people save it, and as it is safe to show.
//!
//! Every reader gets its input from here, so none of them knows about gzip, byte-order marks, UTF-16,
//! code pages, line endings or no-break spaces.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use flate2::read::MultiGzDecoder;

use crate::Error;
use crate::limits::FILE_BYTES;

/// Why bytes are not usable text.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it holds more than {} MiB, the limit for one file", FILE_BYTES >> 20)]
    TooLarge,
    #[error("its gzip data is damaged or cut short ({0})")]
    Gzip(io::Error),
    #[error("it is packed with {0}; unpack it, or use gzip")]
    Packed(&'static str),
    #[error("it starts as {0} but is damaged or cut short")]
    Encoding(&'static str),
    #[error("it is not text: line {0} holds a zero byte")]
    Binary(usize),
}

/// Reads and [decodes](decode) a file, or standard input if `path` is `-`.
pub fn read(path: &Path) -> Result<String, Error> {
    read_plainly(path).map_err(|cause| Error::unreadable(path, &cause))
}

/// As [`read`], but gives up a regular file whose disk or server takes longer than `patience`. A pipe may
/// take as long as its writer likes.
pub fn read_within(path: &Path, patience: Duration) -> Result<String, Error> {
    read_plainly_within(path, Some(patience)).map_err(|cause| Error::unreadable(path, &cause))
}

/// Whether `path` is a regular file, unless its file system takes longer than `patience` to tell.
pub fn is_regular_within(path: &Path, patience: Duration) -> Result<bool, Error> {
    is_regular(path, Some(patience)).map_err(|cause| Error::unreadable(path, &cause))
}

pub(crate) fn read_plainly(path: &Path) -> Result<String, Unreadable> {
    read_plainly_within(path, None)
}

pub(crate) fn read_plainly_within(path: &Path, patience: Option<Duration>) -> Result<String, Unreadable> {
    decode(read_bytes_within(path, patience)?)
}

pub(crate) fn read_bytes_within(path: &Path, patience: Option<Duration>) -> Result<Vec<u8>, Unreadable> {
    if path == Path::new("-") {
        return Ok(read_limited(io::stdin().lock(), 0)?);
    }
    let patience = if is_regular(path, patience)? { patience } else { None };
    within(patience, path, read_bytes)
}

pub(crate) fn is_regular(path: &Path, patience: Option<Duration>) -> Result<bool, Unreadable> {
    within(patience, path, |path| Ok(path.metadata()?.is_file()))
}

/// A call on a hung file system cannot be cancelled, so it is left behind on a thread of its own.
fn within<T: Send + 'static>(
    patience: Option<Duration>,
    path: &Path,
    work: fn(&Path) -> Result<T, Unreadable>,
) -> Result<T, Unreadable> {
    let Some(patience) = patience else { return work(path) };
    let (path, (done, result)) = (path.to_owned(), mpsc::channel());
    thread::Builder::new().spawn(move || done.send(work(&path)).ok())?;
    result.recv_timeout(patience).unwrap_or_else(|_| {
        let complaint = format!("its file system has not answered in {} s", patience.as_secs());
        Err(io::Error::new(io::ErrorKind::TimedOut, complaint).into())
    })
}

fn read_bytes(path: &Path) -> Result<Vec<u8>, Unreadable> {
    let file = File::open(path)?;
    let size = usize::try_from(file.metadata()?.len()).unwrap_or(usize::MAX);
    if size > FILE_BYTES {
        return Err(Unreadable::TooLarge);
    }
    Ok(read_limited(file, size)?)
}

/// Reads one byte past the limit at most, which is enough to tell that it is exceeded.
fn read_limited(reader: impl Read, expected: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(expected);
    reader.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Unpacks gzip and decodes UTF-8, UTF-16 or UTF-32; bytes that are not UTF-8 are taken as Latin-1.
///
/// In the result, lines end in `\n`, every kind of space but the tab is a plain one, and byte-order
/// marks and zero-width spaces are gone.
pub fn decode(bytes: Vec<u8>) -> Result<String, Unreadable> {
    tidied(characters(unpack(bytes)?)?)
}

pub(crate) fn unpack(mut bytes: Vec<u8>) -> Result<Vec<u8>, Unreadable> {
    if bytes.len() <= FILE_BYTES && bytes.starts_with(&[0x1f, 0x8b]) {
        bytes = read_limited(MultiGzDecoder::new(&bytes[..]), 0).map_err(Unreadable::Gzip)?;
    }
    if bytes.len() > FILE_BYTES {
        return Err(Unreadable::TooLarge);
    }
    Ok(bytes)
}

pub(crate) fn characters(bytes: Vec<u8>) -> Result<String, Unreadable> {
    Ok(match bytes[..] {
        [b'P', b'K', 3, 4, ..] => return Err(Unreadable::Packed("zip")),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', ..] => return Err(Unreadable::Packed("bzip2")),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => return Err(Unreadable::Packed("xz")),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => return Err(Unreadable::Packed("zstd")),
        [0xff, 0xfe, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] => utf32(&bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, _, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, _, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).unwrap_or_else(|error| utf8_or_latin1(error.as_bytes())),
    })
}

pub(crate) fn tidied(text: String) -> Result<String, Unreadable> {
    let text = if is_tidy(&text) { text } else { tidy(&text) };
    match text.find('\0') {
        Some(at) => Err(Unreadable::Binary(text[..at].matches('\n').count() + 1)),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Unreadable> {
    let (units, rest) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>();
    text.ok().filter(|_| rest.is_empty()).ok_or(Unreadable::Encoding("UTF-16"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Unreadable> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.filter(|_| rest.is_empty()).ok_or(Unreadable::Encoding("UTF-32"))
}

/// Files that several people have edited mix the two.
fn utf8_or_latin1(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// What DOS programs put at the end of a file.
const END_OF_FILE: char = '\x1a';

fn is_tidy(text: &str) -> bool {
    text.is_ascii() && !text.contains('\r') && !text.ends_with(END_OF_FILE)
}

fn tidy(text: &str) -> String {
    let mut tidied = String::with_capacity(text.len());
    let mut chars = text.trim_end_matches(END_OF_FILE).chars().peekable();
    while let Some(next) = chars.next() {
        match next {
            '\r' => {
                // A file converted twice ends its lines in CR CR LF.
                let mut returns = 1;
                while chars.next_if_eq(&'\r').is_some() {
                    returns += 1;
                }
                if chars.peek() != Some(&'\n') {
                    tidied.extend(std::iter::repeat_n('\n', returns));
                }
            }
            '\u{feff}' | '\u{200b}' | '\u{2060}' => {}
            _ if !next.is_ascii() && next.is_whitespace() => tidied.push(' '),
            _ => tidied.push(next),
        }
    }
    tidied
}

/// `text` without the colour codes that a command such as `ip -color` put in it.
pub(crate) fn without_colours(text: &str) -> Cow<'_, str> {
    let mut parts = text.split("\x1b[");
    let mut plain = Cow::Borrowed(parts.next().unwrap_or_default());
    for part in parts {
        match part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').strip_prefix(['m', 'K']) {
            Some(rest) => plain.to_mut().push_str(rest),
            None => plain.to_mut().extend(["\x1b[", part]),
        }
    }
    plain
}

/// Whether a terminal would act on `c`, hide it, or let it reorder its neighbours.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || (c.is_whitespace() && c != ' ')
        || matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Someone's text as one harmless line for a terminal, a log or a comment: control characters and
/// invisible ones become escapes such as `\n` and `\u{1b}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if is_unprintable(c) { escaped.extend(c.escape_default()) } else { escaped.push(c) }
    }
    Cow::Owned(escaped)
}

/// A path, made [`printable`].
pub fn printable_path(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

/// The start of `text`, [`printable`], with an ellipsis if it has more than `chars` characters.
pub fn abridged(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", printable(&text[..end])),
        None => printable(text).into_owned(),
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > 64 {
        return None;
    }
    let word = word.to_lowercase();
    let distances = candidates.into_iter().map(|candidate| {
        let lower = candidate.to_lowercase();
        // People seldom get the first letter wrong.
        let starts_otherwise = lower.chars().next() != word.chars().next();
        (strsim::osa_distance(&word, &lower), starts_otherwise, candidate)
    });
    let (distance, _, best) = distances.min_by_key(|&(distance, start, _)| (distance, start))?;
    (distance <= word.len().div_ceil(3) && distance < word.len()).then_some(best)
}
