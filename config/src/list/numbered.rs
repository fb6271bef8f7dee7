//! Countries by ranges whose ends are decimal numbers, as IP2Location and Tor's `geoip` have them:
//! `"3221225984","3221226239","ZZ"`.

use std::net::Ipv6Addr;

use super::cells::Cells;
use super::column::Field;
use super::entry::holds_address;
use super::pairs::is_country;
use super::records::Records;
use crate::language::{Addresses, Range};

/// The last address of 0.0.0.0/8, which is nobody's. Smaller numbers are counts or ports.
const LEAST_END: u128 = (1 << 24) - 1;

/// Gives whether `line` is such a row.
pub(super) fn read(line: &str, records: &mut Records) -> bool {
    let Some(entry) = range(line) else { return false };
    records.describe(entry);
    records.add(entry, Cells::new(line, ',').skip(2).map(Field::other));
    true
}

pub(super) fn is_row(line: &str) -> bool {
    range(line).is_some()
}

fn range(line: &str) -> Option<Addresses> {
    let mut cells = Cells::new(line, ',');
    let (low, high): (u128, u128) = (cells.next()?.parse().ok()?, cells.next()?.parse().ok()?);
    let country = cells.next()?;
    let has_country = is_country(country) || matches!(country, "-" | "??");
    if !has_country || low > high || high < LEAST_END || holds_address(line) {
        return None;
    }
    let (first, last) = (Ipv6Addr::from(low), Ipv6Addr::from(high));
    // The tables of both families have IPv4 at its mapped addresses.
    Some(match (u32::try_from(low), u32::try_from(high), first.to_ipv4_mapped().zip(last.to_ipv4_mapped())) {
        (Ok(low), Ok(high), _) => Addresses::V4(Range { low: low.into(), high: high.into() }),
        (_, _, Some((low, high))) => Addresses::V4(Range { low, high }),
        _ => Addresses::V6(Range { low: first, high: last }),
    })
}
