//! Files as people save them.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use inplay_config::limits::FILE_BYTES;
use inplay_config::text::{self, Unreadable};

use crate::{assert_says, refusal};

const CLEAN: &str = "# Büro\ndefault drop\naccept dport 22\n";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_way_of_saving_gives_the_same_text() {
    let marked = format!("\u{feff}{CLEAN}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let (head, tail) = CLEAN.split_at(10);
    for (how, bytes) in [
        ("BOM", marked.clone().into_bytes()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16LE without a BOM", utf16(CLEAN, u16::to_le_bytes)),
        ("UTF-16BE without a BOM", utf16(CLEAN, u16::to_be_bytes)),
        ("UTF-32", marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect()),
        ("Latin-1", CLEAN.chars().map(|c| c as u8).collect()),
        ("CRLF", CLEAN.replace('\n', "\r\n").into_bytes()),
        ("CR CR LF", CLEAN.replace('\n', "\r\r\n").into_bytes()),
        ("CR", CLEAN.replace('\n', "\r").into_bytes()),
        ("no-break spaces", CLEAN.replace(' ', "\u{a0}").into_bytes()),
        ("two files joined", CLEAN.replace("accept", "\u{feff}accept").into_bytes()),
        ("Ctrl-Z", format!("{CLEAN}\x1a").into_bytes()),
        ("gzip of UTF-16", gzip(&utf16(&marked, u16::to_le_bytes))),
        ("two gzip members", [gzip(head.as_bytes()), gzip(tail.as_bytes())].concat()),
    ] {
        assert_eq!(text::decode(bytes).unwrap(), CLEAN, "{how}");
    }
}

#[test]
fn what_is_not_text_is_refused_with_the_cause() {
    let packed = gzip(CLEAN.as_bytes());
    for (bytes, cause) in [
        (&packed[..packed.len() - 4], "cut short"),
        (b"PK\x03\x04...", "zip"),
        (b"\xff\xfea\0b", "UTF-16"),
        (b"default drop\n\0\0\0\0", "line 2 holds a zero byte"),
    ] {
        assert_says(&text::decode(bytes.to_vec()).unwrap_err().to_string(), cause);
    }
}

#[test]
fn size_is_limited_before_and_after_unpacking() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(FILE_BYTES as u64 + 1).unwrap();
    assert_says(&refusal(text::read(file.path())), "more than 256 MiB");

    let bomb = gzip(&vec![b'\n'; 1 << 20]).repeat(100 * (FILE_BYTES >> 20));
    assert!(matches!(text::decode(bomb), Err(Unreadable::TooLarge)));
}

#[test]
fn users_text_cannot_steer_a_terminal() {
    assert_eq!(text::printable("é \x1b[2J\n\u{202e}\u{9b}"), r"é \u{1b}[2J\n\u{202e}\u{9b}");
    assert_eq!(text::abridged("ééé", 2), "éé…");
}
