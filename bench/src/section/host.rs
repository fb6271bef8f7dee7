//! What the questions about the host add to a packet that asks them.

use anyhow::Result;
use inplay_common::decision::Rank;
use inplay_common::field::Family;

use super::{Bench, progress};
use crate::engine::{Column, Engine, Routed, cost, race, share};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell};
use crate::stats::highest;
use crate::trace::Trace;
use crate::work::Verdict;
use crate::work::bans::{Bans, Shape, Sources};

/// With whether the packets are for the host itself.
const QUESTIONS: [(&str, bool); 3] = [("to local", true), ("reverse-path ok", true), ("out eth0", false)];
/// The rest of the policy. Its first rule wins every packet, with the question or without.
const STATES: [(&str, &str); 2] = [("no", ""), ("yes", "accept state { established, related }\n")];

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let header = ["Family", "State", "Question", "inplay", Column::Unasked.title(), "Ratio"];
    let mut table = Table::new("Questions about the host: ns a packet", header);
    let mut shares = Vec::new();
    for (family, name) in [(Family::V4, "IPv4"), (Family::V6, "IPv6")] {
        let packets = Bans::new(family, Shape::Addresses, 100_000).packets(Sources::Others);
        let trace = Trace::alike(family, &packets, |packet| packet, Verdict { rank: Rank(0), accepts: true });
        for ((state, rest), (question, is_own)) in
            STATES.into_iter().flat_map(|it| QUESTIONS.map(|one| (it, one)))
        {
            let start = |column, question: &str| {
                let policy = format!(
                    "default drop\naccept proto udp dport 53 {question}\naccept proto tcp dport 22 {question}\n{rest}"
                );
                Routed::new(column, &policy, family, is_own, &bench.scratch)
            };
            let mut pair = [start(Column::Inplay, question)?, start(Column::Unasked, "")?];
            let mut engines = pair.each_mut().map(|it| &mut it.program as &mut dyn Engine);
            let costs = race(&mut engines, &trace, bench.options.rounds, bench.cpus[0])?;
            let row = [name.into(), state.into(), format!("`{question}`")];
            progress(row.join(", "), &costs);
            let share = share(&costs, Column::Unasked);
            let figures = [cost(&costs, Column::Inplay), cost(&costs, Column::Unasked), share];
            table.row(row.into_iter().chain(figures.map(cell)));
            shares.extend(share.filter(|_| question == QUESTIONS[0].0));
        }
    }
    report.headline(
        "`to local`: a packet that asks ÷ one that does not, worst",
        AtMost(1.15),
        highest(shares),
    );
    report.table(table);
    Ok(())
}
