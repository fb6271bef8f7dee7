//! What `state` adds to a packet's cost when the table holds many flows.

use anyhow::Result;
use fastrand::Rng;
use inplay_common::decision::Rank;
use inplay_common::field::Family;
use inplay_common::packet::protocol::UDP;

use super::Bench;
use crate::engine::{Inplay, race};
use crate::packet::Packet;
use crate::report::{Report, Table, count, figure};
use crate::trace::{PACKETS, Trace};
use crate::work::Verdict;

pub const FLOWS: usize = 100_000;
pub const STATEFUL: &str = "default drop\naccept state { established, related }\naccept proto tcp dport 22\n";
const STATELESS: &str = "default drop\naccept proto udp dport 1024-65535\naccept proto tcp dport 22\n";

/// Packets that each open a flow, from a private network to one that is reserved for benchmarks.
pub fn outgoing(family: Family, seed: u64) -> Vec<Packet> {
    let random = &mut Rng::with_seed(seed);
    let [inside, outside] = match family {
        Family::V4 => [0x0a01 << 16, 0xc613 << 16],
        Family::V6 => [0xfd00 << 112, 0x2001_0002 << 96],
    };
    let packet = |_| Packet {
        source: inside + random.u128(1..0xffff),
        destination: outside + random.u128(1..0xffff),
        ports: [random.u16(32768..), 443],
        protocol: UDP,
    };
    (0..FLOWS).map(packet).collect()
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let title = format!("State: ns a packet with {} flows", count(FLOWS as u128));
    let mut table = Table::new(&title, ["Family", "Without state", "Established", "Of no flow"]);
    for (name, family) in [("IPv4", Family::V4), ("IPv6", Family::V6)] {
        let load =
            |text| Inplay::new(&bench.scratch.write("state.rules", text)?, family, "eth0", &bench.scratch);
        let (mut stateless, mut stateful) = (load(STATELESS)?, load(STATEFUL)?);
        let flows = outgoing(family, 1);
        flows.iter().try_for_each(|packet| stateful.record(packet))?;
        let time = |inplay: &mut Inplay, flows: &[Packet], verdict| {
            let packets = flows[..PACKETS].iter().map(|packet| packet.reply()).collect();
            let trace = Trace { family, packets, verdicts: vec![verdict; PACKETS], steps: 0.0 };
            anyhow::Ok(figure(race(&mut [inplay], &trace, bench.options.rounds, bench.cpus[0])?[0].1))
        };
        let (first_rule, default) =
            (Verdict { rank: Rank(0), accepts: true }, Verdict { rank: Rank(2), accepts: false });
        table.row([
            name.into(),
            time(&mut stateless, &flows, first_rule)?,
            time(&mut stateful, &flows, first_rule)?,
            time(&mut stateful, &outgoing(family, 2), default)?,
        ]);
    }
    report.table(table);
    Ok(())
}
