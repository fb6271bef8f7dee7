//! From the bytes of a list file to the text that is parsed, digested and stored.

use std::path::Path;
use std::time::Duration;

use super::{entry, mmdb};
use crate::Error;
use crate::text::{self, Unreadable};

/// What Unicode counts as line ends beside CR and LF, and the separators of records in ASCII.
const RARE_LINE_ENDS: [char; 6] = ['\x0b', '\x0c', '\x1e', '\u{85}', '\u{2028}', '\u{2029}'];

/// Reads and [decodes](decode) a list file, or standard input if `path` is `-`.
pub fn read(path: &Path) -> Result<String, Error> {
    read_plainly_within(path, None).map_err(|cause| Error::unreadable(path, &cause))
}

/// As [`read`], with the patience of [`text::read_within`].
pub fn read_within(path: &Path, patience: Duration) -> Result<String, Error> {
    read_plainly_within(path, Some(patience)).map_err(|cause| Error::unreadable(path, &cause))
}

pub(crate) fn read_plainly_within(path: &Path, patience: Option<Duration>) -> Result<String, Unreadable> {
    let is_named_database = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("mmdb"));
    decode(text::read_bytes_within(path, patience)?).map_err(|cause| match cause {
        Unreadable::Binary(_) | Unreadable::Encoding(_) if is_named_database => {
            Unreadable::Encoding("a MaxMind database")
        }
        cause => cause,
    })
}

/// As [`text::decode`], but it knows more line ends, and turns a MaxMind database into a text that stands
/// for it.
pub fn decode(bytes: Vec<u8>) -> Result<String, Unreadable> {
    let bytes = text::unpack(bytes)?;
    // MaxMind ships its databases so, and the archive ends much as the database in it does.
    if bytes.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ") && bytes[99] == 0 {
        return Err(Unreadable::Packed("tar"));
    }
    if mmdb::is_database(&bytes) {
        return Ok(mmdb::wrapped(&bytes));
    }
    text::tidied(with_usual_line_ends(text::characters(bytes)?))
}

/// The same characters stray into descriptions: U+0085 is also the ellipsis of Windows-1252. So in a file
/// that has usual line ends, a rare one ends a line only where an address would otherwise be lost.
fn with_usual_line_ends(text: String) -> String {
    let possible = &RARE_LINE_ENDS[..if text.is_ascii() { 3 } else { RARE_LINE_ENDS.len() }];
    if !possible.iter().any(|end| text.contains(*end)) {
        return text;
    }
    let has_usual = text.trim_end().contains(['\n', '\r']);
    let mut pieces = text.split(RARE_LINE_ENDS);
    let mut joined = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let line = piece.split(['\n', '\r']).next().unwrap_or_default();
        joined.push(if !has_usual || entry::holds_address(line) { '\n' } else { ' ' });
        joined.push_str(piece);
    }
    joined
}
