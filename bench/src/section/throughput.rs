//! Packets a second through veth, with the real daemon. One CPU does the sending as well as the filtering.

use std::fs;

use anyhow::{Context, Result, ensure};
use inplay_common::field::Family;
use inplay_tests::{Daemon, Netns, veth};

use super::Bench;
use crate::engine::netfilter::{Loader, nft_chain};
use crate::engine::{Inplay, Peer};
use crate::packet::{Macs, Packet};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell, count};
use crate::stats::median;
use crate::trace::{Kind, Trace};
use crate::wire::{Sender, Wire, mac_text, make_sink, round, sunk};
use crate::work::flows::{FLOWS, Mix, STATEFUL, outgoing};
use crate::work::{Group, Rules, Work};

const CONNTRACK: &str = r#"table inet bench { chain forward {
    type filter hook forward priority filter; policy drop;
    ct state established,related accept
    iifname "lan" accept
    tcp dport 22 accept
}; }"#;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Filter {
    None,
    Xdp,
    Tc,
    Nftables,
}

impl Filter {
    const ALL: [Self; 4] = [Self::None, Self::Xdp, Self::Tc, Self::Nftables];

    /// Puts the filter on a host. inplay's stays while the daemon does.
    fn start(self, loader: &Loader, interface: &str, policy: &str, nft: &str) -> Result<Option<Daemon>> {
        let daemon = |mode| Some(Daemon::start(loader.host, policy, &["--iface", interface, "--mode", mode]));
        match self {
            Self::None => Ok(None),
            Self::Xdp => Ok(daemon("native")),
            Self::Tc => Ok(daemon("tc")),
            Self::Nftables => loader.nft(nft).map(|()| None),
        }
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let filters = &Filter::ALL[..if bench.uses(Peer::NftChain) { 4 } else { 3 }];
    let header = ["Work", "No filter", "inplay, XDP", "inplay, TC", "nftables"];
    let mut table = Table::new("Through veth: thousands of packets a second on one CPU", header);
    let mut row = |name: String, samples: Vec<Vec<f64>>| {
        let rates = (0..Filter::ALL.len()).map(|at| Some(1e6 / median(samples.get(at)?.iter().copied())?));
        table.row([name].into_iter().chain(rates.map(cell)));
    };
    for work in bench.representatives()? {
        row(format!("filtering, {}", work.name), filtering(bench, &work, filters)?);
    }
    if bench.entries.iter().any(|entry| entry.group() == Group::Flows) {
        let samples = forwarding(bench, filters)?;
        let what = "Forwarding 100,000 flows: inplay's better mode ÷ nftables with conntrack";
        report.target(what, AtMost(0.85), better_share(&samples));
        row(format!("forwarding {} flows, with state", count(FLOWS as u128)), samples);
    }
    report.table(table);
    Ok(())
}

/// The time of the faster of inplay's modes, as a share of that of nftables.
fn better_share(samples: &[Vec<f64>]) -> Option<f64> {
    let time = |filter: Filter| median(samples.get(filter as usize)?.iter().copied());
    Some(time(Filter::Xdp)?.min(time(Filter::Tc)?) / time(Filter::Nftables)?)
}

/// For each filter, samples of the nanoseconds a packet.
fn filtering(bench: &Bench, work: &Work, filters: &[Filter]) -> Result<Vec<Vec<f64>>> {
    let Rules::Tuples(set) = &work.rules else { return Ok(Vec::new()) };
    let trace = Trace::new(work, Kind::Uniform, &Inplay::of(work, &bench.scratch)?)?;
    let (policy, nft) = (fs::read_to_string(&work.policy)?, nft_chain(set));
    let mut wires = Vec::new();
    for filter in filters {
        let mut wire = Wire::new()?;
        wire.load(&trace);
        let loader = Loader { host: &wire.host, family: work.family, scratch: &bench.scratch };
        wires.push((filter.start(&loader, &work.interfaces[0], &policy, &nft)?, wire));
    }
    let mut samples = vec![Vec::new(); filters.len()];
    bench.cpus[0].run(|| {
        for _ in 0..2 * bench.options.rounds {
            for ((_, wire), samples) in wires.iter_mut().zip(&mut samples) {
                samples.extend(round(|| Ok(wire.batch()?.ns))?);
            }
        }
        Ok(())
    })?;
    for (filter, (_, wire)) in filters.iter().zip(&wires).filter(|(filter, _)| **filter != Filter::None) {
        wire.check().with_context(|| format!("{filter:?} on {}", work.name))?;
    }
    Ok(samples)
}

/// A host on one side of the gateway.
struct Side {
    host: Netns,
    sender: Sender,
    macs: Macs,
}

impl Side {
    /// Joins a host to the gateway, which routes `network` to it.
    fn new(gateway: &Netns, interface: &str, link: &str, network: &str) -> Result<Self> {
        let host = Netns::quiet();
        veth((&host, "eth0"), (gateway, interface));
        let macs = Macs { to: gateway.mac(interface), from: host.mac("eth0") };
        make_sink(&host, &[macs.to])?;
        gateway.address(interface, &[&format!("{link}.1/24")]);
        gateway.ip(&format!("neighbour add {link}.2 lladdr {} dev {interface}", mac_text(macs.from)));
        gateway.ip(&format!("route add {network} via {link}.2"));
        Ok(Self { sender: Sender::new(&host, "eth0")?, host, macs })
    }

    fn send(&self, packets: impl Iterator<Item = Packet>) -> Result<f64> {
        self.sender.send(&packets.map(|packet| packet.frame(Family::V4, self.macs)).collect::<Vec<_>>())
    }
}

/// Every flow sends a packet out and gets one back, in each round. The first round opens the flows.
fn forwarding(bench: &Bench, filters: &[Filter]) -> Result<Vec<Vec<f64>>> {
    const BATCH: usize = 250;
    let [flows, strangers] = [1, 2].map(|seed| outgoing(Family::V4, Mix::Udp, FLOWS, seed));
    let mut gateways = Vec::new();
    for filter in filters {
        let host = Netns::quiet();
        host.sysctl("net.ipv4.ip_forward", "1");
        let lan = Side::new(&host, "lan", "10.0.0", "10.1.0.0/16")?;
        let wan = Side::new(&host, "wan", "198.18.0", "198.19.0.0/16")?;
        let loader = Loader { host: &host, family: Family::V4, scratch: &bench.scratch };
        gateways.push((lan, wan, filter.start(&loader, "wan", STATEFUL, CONNTRACK)?, host));
    }
    let mut samples = vec![Vec::new(); filters.len()];
    bench.cpus[0].run(|| {
        for turn in 0..=bench.options.rounds {
            for ((lan, wan, ..), samples) in gateways.iter().zip(&mut samples) {
                // All go out before any returns, so that a reply does not find its flow in the cache.
                let out = flows.chunks(BATCH).map(|batch| lan.send(batch.iter().copied()));
                let back =
                    flows.chunks(BATCH).map(|batch| wan.send(batch.iter().map(|packet| packet.reply())));
                let (out, back) = (out.collect::<Result<Vec<_>>>()?, back.collect::<Result<Vec<_>>>()?);
                samples
                    .extend(out.iter().zip(back).filter(|_| turn > 0).map(|(out, back)| (out + back) / 2.0));
            }
        }
        Ok(())
    })?;
    let each_way = FLOWS as u64 * u64::from(bench.options.rounds + 1);
    for (filter, (lan, wan, ..)) in
        filters.iter().zip(&gateways).filter(|(filter, _)| **filter != Filter::None)
    {
        wan.send(strangers[..BATCH].iter().map(|packet| packet.reply()))?;
        let arrived = [sunk(&wan.host)?, sunk(&lan.host)?].concat();
        ensure!(
            arrived == [each_way; 2],
            "{filter:?} forwarded {arrived:?} packets out and back, not {each_way}"
        );
    }
    Ok(samples)
}
