//! The table of a live set, as the daemon sees it.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use inplay_common::field::Family;
use inplay_common::flow::Tick;
use inplay_common::live::{self, Ban, Header, MAX_CAPACITY, MAX_SETS, Prefix, Table};

use super::map::Array;
use super::object::Value;
use super::{Error, secret_hasher};

/// What rules have done to a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BanCounts {
    pub made: u64,
    pub prolonged: u64,
    pub evicted: u64,
}

impl std::ops::Add for BanCounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            made: self.made + other.made,
            prolonged: self.prolonged + other.prolonged,
            evicted: self.evicted + other.evicted,
        }
    }
}

/// An array of one value, so that programs reach it by its address.
#[derive(Debug)]
pub struct LiveTable {
    array: Array,
    capacity: u32,
}

impl LiveTable {
    /// An empty table for `capacity` entries, or the most that a table can have.
    pub fn create(capacity: u32) -> Result<Self, Error> {
        let capacity = capacity.clamp(1, MAX_CAPACITY);
        let mut array = Array::create("live_set", live::bytes(capacity) as usize, 1)?;
        // SAFETY: a header consists of integers, and the map is new.
        let header = unsafe { &mut array.view_mut::<Header>()[0] };
        (header.version, header.capacity, header.hasher) = (live::VERSION, capacity, secret_hasher());
        Ok(Self { array, capacity })
    }

    pub fn open(path: &Path) -> Result<Self, Error> {
        let array = Array::open(path)?;
        // SAFETY: a header consists of integers, and those that change are atomic.
        let header = unsafe { array.view::<Header>() }.first().filter(|header| {
            header.version == live::VERSION && live::bytes(header.capacity) == array.value_size() as u64
        });
        let capacity = header.ok_or_else(|| Error::Format(path.into()))?.capacity;
        Ok(Self { array, capacity })
    }

    pub fn pin(&self, path: &Path) -> Result<(), Error> {
        self.array.pin(path)
    }

    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    pub fn table(&self) -> Table<'_> {
        // SAFETY: `create` and `open` see to the size, and the memory starts on a page.
        unsafe { Table::at(self.array.address(), self.capacity.into()) }
    }

    /// The bans that rules have made.
    pub fn bans(&self, now: Tick) -> Vec<(Prefix, Tick)> {
        if self.has_bans() { self.table().bans(now).collect() } else { Vec::new() }
    }

    /// Takes over bans that rules have made elsewhere, while programs may be using the table.
    pub fn absorb(&self, bans: impl IntoIterator<Item = (Prefix, Tick)>, now: Tick) {
        /// A CPU holds a place for nanoseconds.
        const ATTEMPTS: usize = 100;
        for (source, expiry) in bans {
            let _ = (0..ATTEMPTS).any(|_| self.table().try_ban(source, expiry, now) != Ban::Overtaken);
        }
    }

    /// Clears away what expired bans have left, which keeps lookups quick.
    pub fn sweep_bans(&self, now: Tick) {
        if self.has_bans() {
            self.table().sweep_bans(now);
        }
    }

    pub fn ban_counts(&self) -> BanCounts {
        let header = self.table().header();
        BanCounts {
            made: header.bans.get(),
            prolonged: header.renewals.get(),
            evicted: header.evictions.get(),
        }
    }

    pub fn redraw_guide(&self) {
        self.table().redraw_guide(&mut vec![0; self.table().guide_words()]);
    }

    fn has_bans(&self) -> bool {
        self.table().has_bans(Family::V4) || self.table().has_bans(Family::V6)
    }
}

/// What the programs call `tables`, which are in the order of their sets' numbers.
pub(super) fn symbols(tables: &[Arc<LiveTable>]) -> impl Iterator<Item = (&'static str, Value<'_>)> {
    static NAMES: LazyLock<[[String; 2]; MAX_SETS]> =
        LazyLock::new(|| std::array::from_fn(|at| [format!("LIVE{at}"), format!("LIVE{at}_CAPACITY")]));
    NAMES.iter().enumerate().flat_map(|(number, [name, capacity])| {
        let table = tables.get(number);
        [
            (&**name, table.map_or(Value::Constant(0), |it| Value::Contents(it.array.as_fd()))),
            (&**capacity, Value::Constant(table.map_or(0, |it| it.capacity.into()))),
        ]
    })
}
