//! The text format of PeerGuardian and other peer-to-peer blockers: `Any name:192.0.2.0-192.0.2.255`.

use super::column::Field;
use super::records::Records;
use super::{Fault, entry};

/// Gives whether `line` is of this format.
pub(super) fn read<'a>(line: &'a str, records: &mut Records) -> Result<bool, Fault<'a>> {
    let Some((name, range)) = line.rsplit_once(':') else { return Ok(false) };
    let range = range.trim_ascii_start();
    let Some((first, rest)) = entry::address_at(range) else { return Ok(false) };
    let is_range = !first.contains('/') && entry::holds_address(rest) && !rest.contains([',', '"', '\t']);
    // The colon may be part of an IPv6 address, or of the remark after another entry.
    let last_word = name.rsplit(|c: char| !c.is_ascii_alphanumeric() && c != ':').next().unwrap_or_default();
    let is_in_address = last_word.contains("::") || last_word.matches(':').count() >= 5;
    let is_remark = name.contains(['#', ';', ',', '\t', '|', '"']) && entry::holds_address(name);
    if !is_range || is_in_address || is_remark {
        return Ok(false);
    }
    records.add(entry::alone(range)?, [Field::other(name)]);
    Ok(true)
}
