//! Keeps one whole policy on the interfaces.
//!
//! Each load is a `generation`: programs and maps that are complete before any packet meets them. `links`
//! swaps them onto the interfaces, and `filter` owns both, with the `flows`, live `sets` and counts that
//! outlast a generation. All of it lives in `pins`, so it goes on working without a daemon. What is in force is
//! told by a `snapshot`; nothing here knows who reads it, or why a policy should be loaded.

mod catalogue;
mod filter;
mod flows;
mod generation;
mod links;
mod netlink;
mod packet_log;
mod pins;
mod sets;
mod snapshot;
mod totals;

pub(crate) use catalogue::{Catalogue, Entry};
pub(crate) use filter::Filter;
pub(crate) use flows::{Arrival, Learned, Pending};
pub(crate) use generation::{GenerationId, Loaded};
pub(crate) use links::{Changes, Destination, Progress, Router, Trigger, count_nft_tables, unfiltered_names};
pub use links::{InterfaceState, InterfaceStatus};
pub(crate) use packet_log::PACKETS;
pub(crate) use pins::Pins;
pub(crate) use sets::{BansMark, Edit, LiveSets, Owner, Position, Recalled, StoredSets};
pub use sets::{SetChange, SetEntry, SetStatistics};
pub(crate) use snapshot::{LatestSnapshot, Snapshot};
pub use totals::Count;
pub(crate) use totals::Totals;
