//! A generation's counters, read straight from the kernel's memory and summed over CPUs.

use std::ops::AddAssign;
use std::path::Path;

use inplay_common::counters::{Count, Counter, DropReason, Event, Fate};
use inplay_common::decision::Rank;
use inplay_common::generation::{self, LinkEntry, LinkSlot, Shared};
use inplay_common::machine::Word;

use super::bpf::IfIndex;
use super::limits::Allowances;
use super::map::Array;
use super::{Error, Scoping};

/// The names of the pins.
const ROWS: &str = "counters";
const SHARED: &str = "shared";

const CACHE_LINE: usize = 64;

/// What became of the frames of one interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkCounts {
    pub accepted: Count,
    /// By a rule or for a [`DropReason`].
    pub dropped: Count,
    pub rejected: Count,
    pub not_ip: Count,
}

impl AddAssign for LinkCounts {
    fn add_assign(&mut self, other: Self) {
        self.accepted += other.accepted;
        self.dropped += other.dropped;
        self.rejected += other.rejected;
        self.not_ip += other.not_ip;
    }
}

/// They start at zero with their generation.
#[derive(Debug)]
pub struct Counters {
    /// A row for each CPU.
    pub(super) rows: Array,
    pub(super) shared: Array,
    pub(super) allowances: Allowances,
}

impl Counters {
    pub(super) fn create(
        shared: Array,
        allowances: Allowances,
        ranks: u32,
        limiter_count: u32,
    ) -> Result<Self, Error> {
        let cpus =
            aya::util::nr_cpus().map_err(|(_, cause)| Error::System { verb: "count the CPUs", cause })?;
        Ok(Self {
            rows: Array::create(ROWS, row_size(ranks, limiter_count), cpus as u32)?,
            shared,
            allowances,
        })
    }

    /// The counters that [`Generation::pin`](super::Generation::pin) left in `directory`.
    pub fn open(directory: &Path) -> Result<Self, Error> {
        let open = |name| Array::open(&directory.join(name));
        let counters =
            Self { shared: open(SHARED)?, rows: open(ROWS)?, allowances: Allowances::open(directory)? };
        let is_ours = counters.shared.value_size() == size_of::<Shared>()
            && counters.shared().version == generation::VERSION
            && counters.rows.value_size() == row_size(counters.shared().ranks, counters.shared().limiters);
        if is_ours { Ok(counters) } else { Err(Error::Format(directory.into())) }
    }

    pub(super) fn pin(&self, directory: &Path) -> Result<(), Error> {
        self.allowances.pin(directory)?;
        let maps = [(ROWS, &self.rows), (SHARED, &self.shared)];
        maps.iter().try_for_each(|(name, map)| map.pin(&directory.join(name)))
    }

    /// What each rank has matched, within its limit or not. The default is last.
    pub fn ranks(&self) -> Vec<Count> {
        let mut sums = vec![Count::default(); self.shared().ranks as usize];
        for row in self.rows() {
            let cells = &row[Counter::rank(Rank(0)).0 as usize..];
            sums.iter_mut().zip(cells).for_each(|(sum, cell)| *sum += read(cell));
        }
        sums
    }

    /// What one rank has matched.
    pub fn rank(&self, rank: Rank) -> Count {
        self.sum(Counter::rank(rank))
    }

    /// What was over the limit of each rule that has one, by the rule's first rank.
    pub fn over_limit(&self) -> Vec<(Rank, Count)> {
        let Shared { ranks, limiters: count, .. } = *self.shared();
        let counts = (0..count).map(|number| self.sum(Counter::over_limit(ranks, number)));
        self.allowances.limiters().iter().map(|limiter| Rank(limiter.rank)).zip(counts).collect()
    }

    /// By interface name, in order. The members of a bond count under its name.
    pub fn links(&self) -> Vec<(String, LinkCounts)> {
        let mut links = std::collections::BTreeMap::<String, LinkCounts>::new();
        for (slot, entry) in (0..).map(LinkSlot).zip(&self.shared().links) {
            if entry.device().ifindex() != 0 {
                *links.entry(name(entry)).or_default() += self.link(slot);
            }
        }
        links.into_iter().collect()
    }

    /// How each device that the programs know scopes its flows.
    pub(crate) fn scopes(&self) -> impl Iterator<Item = (IfIndex, Scoping)> {
        self.shared().links.iter().filter(|entry| entry.device().ifindex() != 0).map(|entry| {
            let (device, zone) = (entry.device(), entry.zone());
            (IfIndex(device.ifindex()), Scoping { zone, merges_vlans: device.merges_vlans() })
        })
    }

    pub(crate) fn event(&self, event: Event) -> Count {
        self.sum(Counter::event(event))
    }

    pub fn drops(&self) -> Vec<(DropReason, Count)> {
        DropReason::ALL.map(|reason| (reason, self.sum(Counter::drop(reason)))).into()
    }

    pub fn events(&self) -> Vec<(Event, Count)> {
        Event::ALL.map(|event| (event, self.event(event))).into()
    }

    /// Reads the counters of a slot that no device uses any more, and zeroes them for the next.
    pub(super) fn take_link(&self, slot: LinkSlot) -> LinkCounts {
        let counts = self.link(slot);
        let cells =
            Counter::link(slot, Fate::Dropped).0 as usize..=Counter::link(slot, Fate::NotIp).0 as usize;
        self.rows().flat_map(|row| row[cells.clone()].as_flattened()).for_each(|word| word.set(0));
        counts
    }

    pub(super) fn shared(&self) -> &Shared {
        // SAFETY: it consists of integers, and only its atomic words change.
        unsafe { &self.shared.view()[0] }
    }

    fn link(&self, slot: LinkSlot) -> LinkCounts {
        let sum = |fate| self.sum(Counter::link(slot, fate));
        LinkCounts {
            accepted: sum(Fate::Accepted),
            dropped: sum(Fate::Dropped),
            rejected: sum(Fate::Rejected),
            not_ip: sum(Fate::NotIp),
        }
    }

    fn sum(&self, counter: Counter) -> Count {
        self.rows().filter_map(|row| row.get(counter.0 as usize)).map(read).sum()
    }

    fn rows(&self) -> impl Iterator<Item = &[[Word; 2]]> {
        // SAFETY: words are atomic integers.
        unsafe { self.rows.view() }.chunks_exact(self.rows.value_size() / size_of::<Count>())
    }
}

fn row_size(ranks: u32, limiters: u32) -> usize {
    (Counter::over_limit(ranks, limiters).0 as usize * size_of::<Count>()).next_multiple_of(CACHE_LINE)
}

fn read([packets, bytes]: &[Word; 2]) -> Count {
    Count { packets: packets.get(), bytes: bytes.get() }
}

fn name(entry: &LinkEntry) -> String {
    let bytes = entry.name.iter().flat_map(|word| word.get().to_ne_bytes());
    String::from_utf8_lossy(&bytes.take_while(|byte| *byte != 0).collect::<Vec<_>>()).into_owned()
}
