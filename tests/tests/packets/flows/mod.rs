//! `state`: what opens a flow, what belongs to it, and how long it lasts.

mod belonging;
mod lives;
mod table;

use std::sync::Arc;
use std::time::{Duration, Instant};

use inplay::kernel::{
    Counters, DeviceInfo, Error, FlowTable, Hook, KeptFlows, Options, Phase, Usage, Verdict, Zone,
};
use inplay_config::language::State::{self, Established, New, Related};
use inplay_tests::tcp_flags::{ACK, FIN, RST, SYN};
use inplay_tests::{Netns, Packet, wait_for};

use crate::filter::{FILTERS, Filter, HOSTS, at};

const POLICY: &str = "default drop\naccept state established\naccept state related";

struct Gateway {
    filter: Filter,
    flows: FlowTable,
}

impl Gateway {
    fn new(capacity: u32) -> Self {
        Self::over(FlowTable::create(capacity).unwrap(), &Options::default())
    }

    fn over(flows: FlowTable, options: &Options) -> Self {
        Self { filter: Filter::with(POLICY, options, Some(&flows)), flows }
    }

    fn send(&mut self, packet: &Packet) {
        self.filter.send(&packet.frame());
    }

    /// The state in which `packet` arrives, in both filters.
    #[track_caller]
    fn state(&mut self, packet: &Packet) -> State {
        let [xdp, tc] = FILTERS.map(|hook| self.state_at(hook, &packet.frame()));
        assert_eq!(xdp, tc);
        xdp
    }

    fn state_at(&mut self, hook: Hook, frame: &[u8]) -> State {
        let counters = self.filter.generation.counters();
        let before = counters.ranks();
        self.filter.run(hook, frame);
        let rank = before.iter().zip(counters.ranks()).position(|(before, after)| *before != after);
        [Established, Related, New][rank.expect("no rule counted the packet")]
    }

    #[track_caller]
    fn phase(&self) -> Phase {
        let [flow] = &self.flows.list()[..] else { panic!("not one flow: {:?}", self.flows.list()) };
        flow.phase
    }

    /// How many seconds the only flow has left.
    #[track_caller]
    fn seconds_left(&self) -> u64 {
        let [flow] = &self.flows.list()[..] else { panic!("not one flow: {:?}", self.flows.list()) };
        flow.expires_in.as_secs()
    }

    /// Opens a connection from `port`, and returns a packet of it that arrives.
    fn connect(&mut self, port: u16) -> Packet {
        let (local, remote) = (at("192.0.2.9", port), at("192.0.2.1", 443));
        self.send(&Packet::tcp(local, remote).sequence(1000, 0));
        let answer = Packet::tcp(remote, local).sequence(5000, 1001);
        assert_eq!(self.state(&answer.clone().flags(SYN | ACK)), Established);
        answer.flags(ACK)
    }
}
