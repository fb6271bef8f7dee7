//! The stored form of live sets, which is the same in the pins and on the disk.
//!
//! ```text
//! "inplay live sets", version    then any number of records, each
//! length, CRC-32, postcard       the numbers have four bytes, the lowest first
//! ```
//!
//! The first record has every entry, and each later one a change. A power cut may tear the last, which is then
//! left out whole. Expiries are by the kernel's clock, which means nothing after a reboot, so each record also
//! says what date that clock's reading was.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use inplay_common::flow::Tick;
use inplay_common::live::NEVER;
use inplay_config::language::{Addresses, Range};
use serde::{Deserialize, Serialize};

use super::book::{Key, Owner};

const MAGIC: &[u8] = b"inplay live sets";
const VERSION: u32 = 1;

/// One moment by both clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stamp {
    /// Milliseconds since 1970.
    date: u64,
    tick: u64,
}

impl Stamp {
    pub(super) fn at(now: Tick) -> Self {
        let date = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { date: date.as_millis() as u64, tick: now.0 }
    }

    /// What the clock of this stamp would read at the date of `later`. A machine that starts with its date set
    /// back has lost no time.
    fn continued_to(self, later: Self) -> u64 {
        let passed = later.date.saturating_sub(self.date).saturating_mul(1_000_000);
        self.tick.saturating_add(Tick::at(passed).0)
    }

    /// Whether the date was set between the two, or the machine slept.
    pub(super) fn disagrees_with(self, later: Self) -> bool {
        const TOLERANCE: Duration = Duration::from_secs(2);
        let ticked = Duration::from_nanos(later.tick.saturating_sub(self.tick) << Tick::SHIFT);
        (Duration::from_millis(self.date) + ticked).abs_diff(Duration::from_millis(later.date)) > TOLERANCE
    }
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    stamp: Stamp,
    groups: Vec<Group>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Group {
    set: String,
    owner: Option<String>,
    entries: Vec<Entry>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    first: IpAddr,
    /// Absent for a single address.
    last: Option<IpAddr>,
    fate: Fate,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Fate {
    Removed,
    Until(u64),
    ForGood,
}

impl Entry {
    fn new(addresses: Addresses, expiry: Option<Tick>) -> Self {
        let (first, last): (IpAddr, IpAddr) = match addresses {
            Addresses::V4(range) => (range.low.into(), range.high.into()),
            Addresses::V6(range) => (range.low.into(), range.high.into()),
        };
        let fate = match expiry {
            None => Fate::Removed,
            Some(NEVER) => Fate::ForGood,
            Some(Tick(expiry)) => Fate::Until(expiry),
        };
        Self { first, last: Some(last).filter(|last| *last != first), fate }
    }

    fn addresses(&self) -> Option<Addresses> {
        match (self.first, self.last.unwrap_or(self.first)) {
            (IpAddr::V4(low), IpAddr::V4(high)) if low <= high => Some(Addresses::V4(Range { low, high })),
            (IpAddr::V6(low), IpAddr::V6(high)) if low <= high => Some(Addresses::V6(Range { low, high })),
            _ => None,
        }
    }
}

impl Record {
    pub(super) fn new(stamp: Stamp) -> Self {
        Self { stamp, groups: Vec::new() }
    }

    pub(super) fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// An entry without an expiry was removed.
    pub(super) fn add<'a>(&mut self, set: &str, entries: impl Iterator<Item = (&'a Key, Option<Tick>)>) {
        let mut by_owner = BTreeMap::<_, Vec<_>>::new();
        for ((addresses, owner), expiry) in entries {
            by_owner.entry(owner.name()).or_default().push(Entry::new(*addresses, expiry));
        }
        let group = |(owner, entries): (Option<&str>, _)| Group {
            set: set.into(),
            owner: owner.map(Into::into),
            entries,
        };
        self.groups.extend(by_owner.into_iter().map(group));
    }

    /// As the first record, behind the header.
    pub(super) fn encode_first(&self) -> Vec<u8> {
        self.encode_after([MAGIC, &VERSION.to_le_bytes()].concat())
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        self.encode_after(Vec::new())
    }

    fn encode_after(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        let body = postcard::to_stdvec(self).expect("lists of known length can be written to memory");
        bytes.extend([body.len() as u32, checksum(&body)].map(u32::to_le_bytes).as_flattened());
        bytes.extend(body);
        bytes
    }

    /// The first record of `bytes`, and what follows it.
    fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (length, bytes) = bytes.split_first_chunk()?;
        let (sum, bytes) = bytes.split_first_chunk()?;
        let (body, rest) = bytes.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        (checksum(body) == u32::from_le_bytes(*sum))
            .then(|| Some((postcard::from_bytes(body).ok()?, rest)))?
    }
}

fn checksum(bytes: &[u8]) -> u32 {
    let mut sum = flate2::Crc::new();
    sum.update(bytes);
    sum.sum()
}

pub(super) fn is_first(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC)
}

/// Live sets that were stored, read back.
#[derive(Debug, Default)]
pub(crate) struct StoredSets {
    records: Vec<Record>,
    /// Whether bytes were left over that are no record.
    pub is_cut_short: bool,
}

impl StoredSets {
    /// Fails only for another version, which must be left as it is.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let Some(bytes) = bytes.strip_prefix(MAGIC) else {
            return Ok(Self { records: Vec::new(), is_cut_short: true });
        };
        let (version, mut rest) = bytes.split_first_chunk().context("it has no version")?;
        let version = u32::from_le_bytes(*version);
        ensure!(version == VERSION, "it has version {version}, and this inplay reads version {VERSION}");
        let mut records = Vec::new();
        while let Some((record, after)) = Record::decode(rest) {
            records.push(record);
            rest = after;
        }
        Ok(Self { records, is_cut_short: !rest.is_empty() })
    }

    /// Moves the expiries from the clock of the boot that wrote them to that of `now`.
    pub(super) fn carry_over(&mut self, now: Stamp) {
        let then = self.records.last().map_or(0, |last| last.stamp.continued_to(now));
        let groups = self.records.iter_mut().flat_map(|record| &mut record.groups);
        for entry in groups.flat_map(|group| &mut group.entries) {
            if let Fate::Until(expiry) = &mut entry.fate {
                *expiry = expiry.saturating_sub(then).saturating_add(now.tick);
            }
        }
    }

    /// Each set's name with some changes to it, in the order in which they were made.
    pub(super) fn changes(self) -> impl Iterator<Item = (String, impl Iterator<Item = (Key, Option<Tick>)>)> {
        self.records.into_iter().flat_map(|record| record.groups).map(|group| {
            let owner = Owner::new(group.owner.as_deref());
            let changes = group.entries.into_iter().filter_map(move |entry| {
                let expiry = match entry.fate {
                    Fate::Removed => None,
                    Fate::Until(expiry) => Some(Tick(expiry)),
                    Fate::ForGood => Some(NEVER),
                };
                Some(((entry.addresses()?, owner.clone()), expiry))
            });
            (group.set, changes)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `bans` has 192.0.2.1 by `jail` until tick 1,000 and 2001:db8::/32 for good, at tick 100 and the date
    /// 1,000,000. Then 192.0.2.2 is removed.
    const VERSION_1: &[u8] = include_bytes!("version-1.bin");

    fn replayed(stored: StoredSets) -> Vec<String> {
        let lines = stored.changes().flat_map(|(set, changes)| {
            changes.map(move |((addresses, owner), expiry)| {
                format!("{set} {addresses} {:?} {:?}", owner.name(), expiry.map(|it| it.0))
            })
        });
        lines.collect()
    }

    #[test]
    fn version_1_is_read_and_time_that_has_passed_is_taken_off() {
        let an_hour = 3_600_000;
        // A minute is 223 ticks.
        for (date, expiry) in [(1_000_000, 905), (1_060_000, 682), (0, 905), (an_hour, 5)] {
            let mut stored = StoredSets::decode(VERSION_1).unwrap();
            assert!(!stored.is_cut_short);
            stored.carry_over(Stamp { date, tick: 5 });
            let expected = [
                format!("bans 2001:db8::/32 None Some({})", u64::MAX),
                format!("bans 192.0.2.1 Some(\"jail\") Some({expiry})"),
                "bans 192.0.2.2 None None".into(),
            ];
            assert_eq!(replayed(stored), expected);
        }
    }

    #[test]
    fn a_torn_or_damaged_record_is_left_out_whole_and_another_version_refused() {
        let whole = replayed(StoredSets::decode(VERSION_1).unwrap());
        for at in MAGIC.len() + 4..VERSION_1.len() {
            let mut damaged = VERSION_1.to_vec();
            damaged[at] ^= 1;
            assert!(StoredSets::decode(&damaged).unwrap().is_cut_short);
            for bytes in [&VERSION_1[..at], &damaged] {
                let kept = replayed(StoredSets::decode(bytes).unwrap());
                assert!(kept.is_empty() || kept == whole[..2], "{at}: {kept:?}");
            }
        }
        assert!(StoredSets::decode(&[MAGIC, &[2, 0, 0, 0]].concat()).is_err());
    }
}
