//! The Tor Project's `exit-addresses`, in which a few lines describe each relay.

use super::records::Records;
use super::{Fault, entry, row};

const WITHOUT_ADDRESS: [&str; 5] = ["ExitNode", "Published", "LastStatus", "Downloaded", "@type"];

/// Gives whether `line` is of this format.
pub(super) fn read<'a>(line: &'a str, records: &mut Records) -> Result<bool, Fault<'a>> {
    let Some((keyword, rest)) = line.split_once(' ') else { return Ok(false) };
    let rest = rest.trim_ascii_start();
    if keyword.eq_ignore_ascii_case("ExitAddress") {
        records.add(row::in_cell(rest)?, []);
        return Ok(true);
    }
    // A fingerprint, a time, or the name of the format.
    let has_value = rest.bytes().all(|byte| byte.is_ascii_hexdigit() || b" -:".contains(&byte))
        || rest.get(..8).is_some_and(|name| name.eq_ignore_ascii_case("tordnsel"));
    let is_known = WITHOUT_ADDRESS.iter().any(|known| known.eq_ignore_ascii_case(keyword));
    Ok(is_known && has_value && !entry::holds_address(rest))
}
