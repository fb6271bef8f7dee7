//! Flows that leave a gateway, and the policy that lets their replies in.

use fastrand::Rng;
use inplay_common::decision::Rank;
use inplay_common::field::Family;
use inplay_common::packet::protocol::{TCP, UDP};
use inplay_common::packet::tcp::ACK;

use super::Verdict;
use crate::packet::Packet;

pub const FLOWS: usize = 100_000;
pub const STATEFUL: &str = "default drop\naccept state { established, related }\naccept proto tcp dport 22\n";
/// What [`STATEFUL`] does to a reply, and to a packet of no flow.
pub const REPLY: Verdict = Verdict { rank: Rank(0), accepts: true };
pub const STRANGER: Verdict = Verdict { rank: Rank(2), accepts: false };

/// The protocols of some flows.
#[derive(Clone, Copy, Debug)]
pub enum Mix {
    Udp,
    /// TCP and UDP, in random order.
    Both,
}

/// A packet from the middle of each flow, from a private network to one that is reserved for benchmarks.
pub fn outgoing(family: Family, mix: Mix, count: usize, seed: u64) -> Vec<Packet> {
    let random = &mut Rng::with_seed(seed);
    let [inside, outside] = match family {
        Family::V4 => [0x0a01 << 16, 0xc613 << 16],
        Family::V6 => [0xfd00 << 112, 0x2001_0002 << 96],
    };
    let packet = |_| {
        let protocol = if matches!(mix, Mix::Both) && random.bool() { TCP } else { UDP };
        let (source, destination) = (inside + random.u128(1..0xffff), outside + random.u128(1..0xffff));
        Packet { flags: ACK, ..Packet::new(source, destination, protocol, [random.u16(32768..), 443]) }
    };
    (0..count).map(packet).collect()
}
