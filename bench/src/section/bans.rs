//! Live sets beside nftables sets and ipset: how soon a ban is in force, and what a packet costs.

use anyhow::Result;
use inplay_common::decision::Rank;
use inplay_common::field::Family;

use super::{Bench, progress};
use crate::engine::{Banning, Column, Engine, Peer, cost, race, share};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell, count};
use crate::stats::highest;
use crate::tools::peak_memory;
use crate::trace::Trace;
use crate::work::Verdict;
use crate::work::bans::{Bans, Shape, Sources};

const ENTRIES: usize = 100_000;
const MOST_ENTRIES: usize = 2_000_000;
/// How many entries are added one at a time.
const SINGLES: usize = 100;
const COLUMNS: [Column; 3] = [Column::Inplay, Column::NftSet, Column::Ipset];

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    changes(bench, report)?;
    packets(bench, report)
}

/// By column, for the tools that are measured.
fn tools<'a>(bench: &'a Bench, bans: &Bans) -> Result<Vec<Option<Banning<'a>>>> {
    let used = [true, bench.uses(Peer::NftSet), bench.uses(Peer::Ipset)];
    let tool = |(column, is_used): (Column, bool)| {
        is_used.then(|| Banning::new(column, bans, &bench.scratch)).transpose()
    };
    COLUMNS.into_iter().zip(used).map(tool).collect()
}

fn changes(bench: &Bench, report: &mut Report) -> Result<()> {
    let header =
        ["Command"].into_iter().chain(COLUMNS.map(Column::title)).chain(["inplay's daemon, peak MiB"]);
    let mut table = Table::new("Bans: milliseconds from a command's start to its exit", header);
    let mut row = |what: String, tools: &[Option<Banning>], add: &dyn Fn(&Banning) -> Result<f64>| {
        let times = tools.iter().map(|tool| tool.as_ref().map(|tool| Ok(add(tool)? * 1e3)).transpose());
        let times = times.collect::<Result<Vec<_>>>()?;
        let peak = tools[0].as_ref().and_then(Banning::pid).and_then(peak_memory);
        let figures = times.iter().copied().chain([peak.map(|bytes| bytes as f64 / f64::from(1 << 20))]);
        table.row([what].into_iter().chain(figures.map(cell)));
        anyhow::Ok(times[0])
    };
    let adding = |entries: usize| format!("Adding {} addresses", count(entries as u128));

    let bans = Bans::new(Family::V4, Shape::Addresses, ENTRIES + SINGLES);
    let ((many, singles), small) = (bans.entries.split_at(ENTRIES), tools(bench, &bans)?);
    let all = row(adding(ENTRIES), &small, &|tool| tool.add_all(many))?;
    let one = row("Adding one more".into(), &small, &|tool| tool.add_each(singles))?;
    drop(small);
    let bans = Bans::new(Family::V4, Shape::Addresses, MOST_ENTRIES);
    row(adding(MOST_ENTRIES), &tools(bench, &bans)?, &|tool| tool.add_all(&bans.entries))?;

    report.headline("One ban beside 100,000: milliseconds", AtMost(5.0), one);
    report.target("100,000 bans: seconds", AtMost(1.0), all.map(|ms| ms / 1e3));
    report.table(table);
    Ok(())
}

fn packets(bench: &Bench, report: &mut Report) -> Result<()> {
    let header = ["Family", "Entries", "Sources"].into_iter().chain(COLUMNS.map(Column::title));
    let mut table = Table::new("Bans: ns a packet with 100,000 entries", header.chain(["÷ nftables"]));
    let mut shares = Vec::new();
    for (family, name) in [(Family::V4, "IPv4"), (Family::V6, "IPv6")] {
        for (shape, entries) in [(Shape::Addresses, "addresses"), (Shape::WithPrefixes, "a tenth prefixes")] {
            let bans = Bans::new(family, shape, ENTRIES);
            let filled = |tool: Banning| tool.add_all(&bans.entries).and_then(|_| tool.into_engine());
            let mut engines =
                tools(bench, &bans)?.into_iter().flatten().map(filled).collect::<Result<Vec<_>>>()?;
            for sources in [Sources::Banned, Sources::Others] {
                let accepts = sources == Sources::Others;
                let verdict = Verdict { rank: Rank(accepts.into()), accepts };
                let trace = Trace::alike(family, &bans.packets(sources), |packet| packet, verdict);
                let mut engines: Vec<_> = engines.iter_mut().map(|it| &mut **it as &mut dyn Engine).collect();
                let costs = race(&mut engines, &trace, bench.options.rounds, bench.cpus[0])?;
                let row = [name.into(), entries.into(), format!("{sources:?}").to_lowercase()];
                progress(row.join(", "), &costs);
                let share = share(&costs, Column::NftSet);
                let figures = COLUMNS.map(|column| cost(&costs, column)).into_iter().chain([share]);
                table.row(row.into_iter().chain(figures.map(cell)));
                shares.extend(share);
            }
        }
    }
    report.headline(
        "A packet beside 100,000 bans: inplay ÷ nftables set, worst",
        AtMost(0.5),
        highest(shares),
    );
    report.table(table);
    Ok(())
}
