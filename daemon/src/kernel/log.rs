//! The packets that rules with `log` report.

use std::os::fd::{AsRawFd, RawFd};

use aya::maps::{Map, MapData, RingBuf};
use inplay_common::decision::{Action, Decision, Rank};
use inplay_common::generation::LogRecord;
use inplay_common::packet::Packet;
use inplay_common::table::Leaf;

use super::{Error, root_cause};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogEvent {
    pub rank: Rank,
    /// The rule's.
    pub action: Action,
    /// Whether the packet was dropped for being over the rule's limit.
    pub over_limit: bool,
    pub ifindex: u32,
    pub packet: Packet,
}

/// The reading end of a generation's ring buffer. It polls as readable when there are events.
pub struct Log(RingBuf<MapData>);

impl Log {
    /// The size of the ring: about 2,300 events.
    pub(super) const BYTES: u32 = 1 << 18;

    pub(super) fn new(ring: MapData) -> Result<Self, Error> {
        let ring = RingBuf::try_from(Map::RingBuf(ring));
        ring.map(Self).map_err(|error| Error::System { verb: "map the log", cause: root_cause(&error) })
    }

    /// The next event, without waiting.
    pub fn read(&mut self) -> Option<LogEvent> {
        let item = self.0.next()?;
        let bytes = item.get(..size_of::<LogRecord>())?;
        // SAFETY: only this generation's programs write to the ring, and they write such records.
        let record = unsafe { bytes.as_ptr().cast::<LogRecord>().read_unaligned() };
        let decision = Decision::from_leaf(Leaf::new(record.decision));
        Some(LogEvent {
            rank: decision.rank(),
            action: decision.action(),
            over_limit: record.over_limit != 0,
            ifindex: record.ifindex,
            packet: record.packet,
        })
    }
}

impl AsRawFd for Log {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
