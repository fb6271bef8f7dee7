//! What a packet costs when the table holds many flows: a reply, a stranger, and one that leaves.

use anyhow::{Context, Result};
use inplay_common::field::Family;

use super::{Bench, progress};
use crate::engine::{Column, Engine, Inplay, Programs, Samples, Setup, cost, race, share};
use crate::packet::Packet;
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell, count};
use crate::stats::geometric_mean;
use crate::trace::Trace;
use crate::work::flows::{FLOWS, Mix, REPLY, STATEFUL, STRANGER, outgoing};
use crate::work::{Group, Source, only_interface};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Traffic {
    Replies,
    Strangers,
    /// Packets of known flows, through the egress program.
    Leaving,
}

/// inplay and its release, knowing the same flows.
pub struct Gateways {
    pub inplay: Inplay,
    pub release: Option<Programs>,
    pub flows: Vec<Packet>,
}

impl Gateways {
    pub fn new(bench: &Bench, family: Family, flows: usize) -> Result<Self> {
        // The default capacity is of this size for 100,000 flows. No flow may expire while it is timed.
        let capacity = (2 * flows).next_power_of_two();
        let timeouts = "udp_one_way = \"1h\"\nudp = \"1h\"\n";
        let settings = &format!("version = 1\n[flows]\ncapacity = {capacity}\n[flows.timeouts]\n{timeouts}");
        let policy = &bench.scratch.write("state.rules", STATEFUL)?;
        let setup = Setup { policy, settings, family, interfaces: &only_interface() };
        let inplay = Inplay::new(setup, &bench.scratch)?;
        let release = bench.release().map(|release| release.programs(setup, &bench.scratch)).transpose()?;
        let flows = outgoing(family, Mix::Both, flows, 1);
        release.iter().chain([&inplay.programs]).try_for_each(|programs| programs.open(&flows))?;
        Ok(Self { inplay, release, flows })
    }

    fn time(&mut self, bench: &Bench, family: Family, traffic: Traffic) -> Result<Samples> {
        let replies = |flows: &[Packet], verdict| Trace::alike(family, flows, Packet::reply, verdict);
        let trace = match traffic {
            Traffic::Replies => replies(&self.flows, REPLY),
            Traffic::Strangers => replies(&outgoing(family, Mix::Both, FLOWS, 2), STRANGER),
            Traffic::Leaving => Trace::alike(family, &self.flows, |packet| packet, REPLY),
        };
        let mut engines: Vec<&mut dyn Engine> = Vec::new();
        if traffic == Traffic::Leaving {
            for programs in self.release.iter_mut().chain([&mut self.inplay.programs]) {
                engines.push(programs.egress.as_mut().context("there is no egress program")?);
            }
        } else {
            engines.push(&mut self.inplay);
            engines.extend(self.release.iter_mut().map(|release| &mut release.xdp as &mut dyn Engine));
        }
        race(&mut engines, &trace, bench.options.rounds, bench.cpus[0])
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let header = ["Family", "Flows", "Packets", "inplay", "Release", "÷ release"];
    let mut table = Table::new("State: ns a packet", header);
    let mut shares = Vec::new();
    for entry in bench.entries.iter().filter(|entry| entry.group() == Group::Flows) {
        let Source::Flows(family, flows) = entry.source else { continue };
        let mut gateways = Gateways::new(bench, family, flows)?;
        for traffic in [Traffic::Replies, Traffic::Strangers, Traffic::Leaving] {
            let costs = gateways.time(bench, family, traffic).with_context(|| entry.name.clone())?;
            progress(format_args!("{} {traffic:?}", entry.name), &costs);
            let share = share(&costs, Column::Release);
            let figures = [cost(&costs, Column::Inplay), cost(&costs, Column::Release), share].map(cell);
            let family = if family == Family::V4 { "IPv4" } else { "IPv6" };
            let row = [family.into(), count(flows as u128), format!("{traffic:?}").to_lowercase()];
            table.row(row.into_iter().chain(figures));
            shares.extend(share.filter(|_| flows == FLOWS).map(|share| (traffic, share)));
        }
    }
    let mean = |traffic| geometric_mean(shares.iter().filter(|it| it.0 == traffic).map(|it| it.1));
    report.headline("Replies among 100,000 flows: inplay ÷ release", AtMost(0.5), mean(Traffic::Replies));
    report.headline("Strangers beside them: inplay ÷ release", AtMost(0.3), mean(Traffic::Strangers));
    report.table(table);
    Ok(())
}
