//! Packets a second through veth, with the real daemon. One CPU does the sending as well as the filtering.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use inplay_common::field::Family;
use inplay_tests::{Daemon, Netns, veth};

use super::Bench;
use crate::engine::netfilter::{Loader, nft_chain};
use crate::engine::{Inplay, Peer, Release, Setup};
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
    ReleaseXdp,
    ReleaseTc,
    Nftables,
}

/// What a host is to filter, in each language.
struct Task<'a> {
    interface: &'a str,
    policy: &'a str,
    nft: &'a str,
}

/// By filter: for each round, the median nanoseconds a packet.
type Rounds = Vec<Vec<f64>>;

impl Filter {
    const ALL: [(Self, &str); 6] = [
        (Self::None, "No filter"),
        (Self::Xdp, "inplay, XDP"),
        (Self::Tc, "inplay, TC"),
        (Self::ReleaseXdp, "Release, XDP"),
        (Self::ReleaseTc, "Release, TC"),
        (Self::Nftables, "nftables"),
    ];

    fn peer(self) -> Option<Peer> {
        match self {
            Self::ReleaseXdp | Self::ReleaseTc => Some(Peer::Release),
            Self::Nftables => Some(Peer::NftChain),
            Self::None | Self::Xdp | Self::Tc => None,
        }
    }

    /// Puts the filter on a host. A daemon's filter outlives it, and what it does after a load would
    /// disturb the timing.
    fn start(self, loader: &Loader, task: &Task) -> Result<()> {
        let mode = if matches!(self, Self::Xdp | Self::ReleaseXdp) { "native" } else { "tc" };
        match self {
            Self::None => {}
            Self::Xdp | Self::Tc => {
                Daemon::start(loader.host, task.policy, &["--iface", task.interface, "--mode", mode]).kill();
            }
            Self::ReleaseXdp | Self::ReleaseTc => {
                let policy = &loader.scratch.write("release.rules", task.policy)?;
                let interfaces = &[task.interface.into()];
                let setup = Setup { policy, settings: Setup::DEFAULTS, family: loader.family, interfaces };
                Release::find()?.start(loader.host, setup, mode, loader.scratch)?.kill();
            }
            Self::Nftables => loader.nft(task.nft)?,
        }
        Ok(())
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let is_used = |(filter, _): &(Filter, _)| filter.peer().is_none_or(|peer| bench.uses(peer));
    let (filters, titles): (Vec<_>, Vec<_>) = Filter::ALL.into_iter().filter(is_used).unzip();
    let title = "Through veth: thousands of packets a second on one CPU";
    let mut table = Table::new(title, ["Work"].into_iter().chain(titles));
    let mut row = |name: String, rounds: Rounds| {
        table.row(
            [name].into_iter().chain(rounds.into_iter().map(|times| cell(median(times).map(|ns| 1e6 / ns)))),
        );
    };
    if bench.entries.iter().any(|entry| entry.group() == Group::Flows) {
        let rounds = forwarding(bench, &filters)?;
        let what = "Forwarding 100,000 flows: inplay's better mode ÷ nftables with conntrack";
        report.headline(what, AtMost(0.85), better_share(&filters, &rounds));
        row(format!("forwarding {} flows, with state", count(FLOWS as u128)), rounds);
    }
    for work in bench.representatives()? {
        row(format!("filtering, {}", work.name), filtering(bench, &work, &filters)?);
    }
    report.table(table);
    Ok(())
}

/// The time of the faster of inplay's modes, as a share of that of nftables in the same round.
fn better_share(filters: &[Filter], rounds: &Rounds) -> Option<f64> {
    let times = |filter| Some(&rounds[filters.iter().position(|other| *other == filter)?]);
    let share =
        |mode| median(times(mode)?.iter().zip(times(Filter::Nftables)?).map(|(ours, theirs)| ours / theirs));
    Some(share(Filter::Xdp)?.min(share(Filter::Tc)?))
}

fn filtering(bench: &Bench, work: &Work, filters: &[Filter]) -> Result<Rounds> {
    let Rules::Tuples(set) = &work.rules else { bail!("nftables cannot express {}", work.name) };
    let trace = Trace::new(work, Kind::Uniform, &Inplay::of(work, &bench.scratch)?)?;
    let (policy, nft) = (fs::read_to_string(&work.policy)?, nft_chain(set));
    let mut wires = Vec::new();
    for filter in filters {
        let mut wire = Wire::new()?;
        wire.load(&trace);
        let loader = Loader { host: &wire.host, family: work.family, scratch: &bench.scratch };
        filter.start(&loader, &Task { interface: &work.interfaces[0], policy: &policy, nft: &nft })?;
        wires.push(wire);
    }
    let mut samples = vec![Vec::new(); filters.len()];
    bench.cpus[0].run(|| {
        for _ in 0..2 * bench.options.rounds {
            for (wire, samples) in wires.iter_mut().zip(&mut samples) {
                samples.extend(median(round(|| Ok(wire.batch()?.ns))?));
            }
        }
        Ok(())
    })?;
    for (filter, wire) in filters.iter().zip(&wires).filter(|(filter, _)| **filter != Filter::None) {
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
fn forwarding(bench: &Bench, filters: &[Filter]) -> Result<Rounds> {
    const BATCH: usize = 250;
    let [flows, strangers] = [1, 2].map(|seed| outgoing(Family::V4, Mix::Udp, FLOWS, seed));
    let mut gateways = Vec::new();
    for filter in filters {
        let host = Netns::quiet();
        host.sysctl("net.ipv4.ip_forward", "1");
        let lan = Side::new(&host, "lan", "10.0.0", "10.1.0.0/16")?;
        let wan = Side::new(&host, "wan", "198.18.0", "198.19.0.0/16")?;
        let loader = Loader { host: &host, family: Family::V4, scratch: &bench.scratch };
        filter.start(&loader, &Task { interface: "wan", policy: STATEFUL, nft: CONNTRACK })?;
        gateways.push((lan, wan, host));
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
                let both = median(out).zip(median(back)).map(|(out, back)| (out + back) / 2.0);
                samples.extend(both.filter(|_| turn > 0));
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
