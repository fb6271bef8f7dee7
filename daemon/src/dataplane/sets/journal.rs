//! The record of the live sets in the pin directory, a pin for each change.
//!
//! Pinning takes microseconds, needs no disk, and happens whole, so a change is pinned before it is answered
//! and no crash loses it. Whoever keeps a copy on the disk takes the same bytes from here, in its own time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::record::{self, Record, Stamp, StoredSets};
use crate::dataplane::pins;
use crate::kernel::bpf;
use crate::support::private_directory;

/// How far a copy has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position(u64);

/// What a copy lacks.
pub(crate) struct Backlog {
    /// Whether `pieces` replace the copy. Otherwise they follow it.
    pub is_whole: bool,
    pub pieces: Vec<Arc<[u8]>>,
    pub end: Position,
}

pub(super) struct Journal {
    directory: PathBuf,
    /// The number of the pin that has the first of `records`. The others follow it.
    first: u64,
    records: Vec<Arc<[u8]>>,
    stamp: Stamp,
}

impl Journal {
    pub(super) fn new(directory: PathBuf) -> Self {
        let first = numbers(&directory).last().map_or(1, |last| last + 1);
        Self { directory, first, records: Vec::new(), stamp: Stamp::default() }
    }

    /// What an earlier daemon pinned, if anything.
    pub(super) fn read(&self) -> Result<Option<StoredSets>> {
        let mut records = Vec::new();
        for number in numbers(&self.directory).into_iter().rev() {
            records.extend(pins::read(&self.directory.join(number.to_string()))?);
            if records.last().is_some_and(|bytes| record::is_first(bytes)) {
                records.reverse();
                return StoredSets::decode(&records.concat()).map(Some);
            }
        }
        Ok(None)
    }

    pub(super) fn is_begun(&self) -> bool {
        !self.records.is_empty()
    }

    /// Begins again with a record of all entries. The earlier pins are then [`Obsolete`].
    pub(super) fn begin(&mut self, all: &Record) -> Result<Obsolete> {
        private_directory(&self.directory)
            .with_context(|| format!("cannot create {}", self.directory.display()))?;
        let bytes = self.pin(all.encode_first(), all.stamp())?;
        (self.first, self.records) = (self.end(), vec![bytes]);
        Ok(Obsolete { directory: self.directory.clone(), before: self.first })
    }

    pub(super) fn append(&mut self, change: &Record) -> Result<()> {
        let bytes = self.pin(change.encode(), change.stamp())?;
        self.records.push(bytes);
        Ok(())
    }

    fn pin(&mut self, bytes: Vec<u8>, stamp: Stamp) -> Result<Arc<[u8]>> {
        let path = self.directory.join(self.end().to_string());
        bpf::pin_bytes(&bytes, &path).with_context(|| format!("cannot pin {}", path.display()))?;
        self.stamp = stamp;
        Ok(bytes.into())
    }

    fn end(&self) -> u64 {
        self.first + self.records.len() as u64
    }

    /// When the latest record was written.
    pub(super) fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Whether the changes outweigh what it would cost to write `entries` afresh.
    pub(super) fn is_long(&self, entries: u64) -> bool {
        let bytes: u64 = self.records.iter().map(|record| record.len() as u64).sum();
        self.records.len() as u64 > 256 + entries / 64 || bytes > (1 << 16) + entries * 100
    }

    pub(super) fn since(&self, Position(position): Position) -> Option<Backlog> {
        let known = position.saturating_sub(self.first) as usize;
        let pieces = self.records.get(known..).filter(|rest| !rest.is_empty())?.to_vec();
        Some(Backlog { is_whole: known == 0, pieces, end: Position(self.end()) })
    }
}

/// Pins that nothing will read. They may be thousands, so they are removed while changes go on.
#[must_use]
pub(super) struct Obsolete {
    directory: PathBuf,
    before: u64,
}

impl Obsolete {
    pub(super) fn remove(self) {
        for number in numbers(&self.directory).into_iter().take_while(|number| *number < self.before) {
            // What stays is tried again next time.
            let _ = std::fs::remove_file(self.directory.join(number.to_string()));
        }
    }
}

/// Ascending.
fn numbers(directory: &Path) -> Vec<u64> {
    let number = |path: PathBuf| path.file_name()?.to_str()?.parse().ok();
    let mut numbers: Vec<u64> = pins::entries(directory).into_iter().flatten().filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}
