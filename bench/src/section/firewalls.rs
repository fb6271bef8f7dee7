//! Real firewalls: inplay beside its release and beside the rules that it imported.

use std::collections::BTreeSet;

use anyhow::Result;
use inplay_common::field::Field;

use super::{Bench, progress};
use crate::engine::{Column, Engine, Inplay, Original, Peer, Samples, Setup, cost, race, share};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell, count, figure};
use crate::stats::geometric_mean;
use crate::trace::{Kind, Trace};
use crate::work::flows::{Mix, outgoing};
use crate::work::{Firewall, Group, Rules, Work};

/// The flows that the firewall knows, none of which the trace is part of.
const OTHER_FLOWS: usize = 10_000;

struct Measured {
    /// The cells that describe the firewall and its trace.
    description: [String; 7],
    costs: Samples,
    steps: f64,
    bytes: f64,
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut all = Vec::new();
    for entry in bench.entries.iter().filter(|entry| entry.group() == Group::Firewalls) {
        match entry.load(&bench.scratch).as_deref() {
            Ok([work @ Work { rules: Rules::Firewall(firewall), .. }]) => {
                all.extend(report.attempt(&work.name, |report| measure(bench, work, firewall, report)));
            }
            Ok(_) => {}
            Err(error) => report.omit(&entry.name, error),
        }
    }
    let mean = geometric_mean(all.iter().filter_map(|it| share(&it.costs, Column::Release)));
    let what = format!("Real firewalls: inplay ÷ release, geometric mean of {}", all.len());
    report.headline(&what, AtMost(0.25), mean);
    report.table(table(&all));
    Ok(())
}

fn measure(bench: &Bench, work: &Work, firewall: &Firewall, report: &mut Report) -> Result<Measured> {
    let mut inplay = Inplay::of(work, &bench.scratch)?;
    let mut release = bench.release().map(|it| it.programs(Setup::of(work), &bench.scratch)).transpose()?;
    let trace = Trace::new(work, Kind::Uniform, &inplay)?;
    // Some do not suit the test host, such as those that check the route to a packet's source.
    let original = bench.uses(Peer::Original).then(|| {
        let mut original = Original::new(firewall, work, &bench.scratch)?;
        original.load(&trace)?;
        original.round(bench.cpus[0])?;
        original.check().map(|()| original)
    });
    let omit = |error| report.omit(format_args!("The original rules of {}", work.name), error);
    let mut original = original.and_then(|original| original.map_err(omit).ok());

    let flows = outgoing(work.family, Mix::Both, OTHER_FLOWS, 1);
    release.iter().chain([&inplay.programs]).try_for_each(|programs| programs.open(&flows))?;
    let mut engines: Vec<&mut dyn Engine> = vec![&mut inplay];
    engines.extend(release.iter_mut().map(|release| &mut release.xdp as &mut dyn Engine));
    engines.extend(original.iter_mut().map(|original| original as &mut dyn Engine));
    let costs = race(&mut engines, &trace, bench.options.rounds, bench.cpus[0])?;
    progress(format_args!("{}, {:.1} steps", work.name, trace.steps), &costs);

    let winners: BTreeSet<_> = trace.verdicts.iter().map(|verdict| verdict.rank).collect();
    let description = [
        work.name.clone(),
        format!("{:?}", firewall.chain).to_uppercase(),
        if inplay.compiled.fields.contains(Field::State) { "yes" } else { "no" }.into(),
        inplay.compiled.summary.admitted_by.to_string(),
        count(work.size as u128),
        count(winners.len() as u128),
        count(work.interfaces.len() as u128),
    ];
    Ok(Measured { description, costs, steps: trace.steps, bytes: inplay.build.bytes })
}

fn table(all: &[Measured]) -> Table {
    type Figure = fn(&Measured) -> Option<f64>;
    let figures: [(&str, Figure); 7] = [
        ("Steps", |it| Some(it.steps)),
        ("Table kB", |it| Some(it.bytes / 1e3)),
        ("inplay", |it| cost(&it.costs, Column::Inplay)),
        ("Release", |it| cost(&it.costs, Column::Release)),
        ("Original", |it| cost(&it.costs, Column::Original)),
        ("÷ release", |it| share(&it.costs, Column::Release)),
        ("÷ original", |it| share(&it.costs, Column::Original)),
    ];
    let header = ["Firewall", "Chain", "State", "Admitted by", "Rules", "Winners", "Interfaces"];
    let mut table =
        Table::new("Real firewalls: ns a packet", header.into_iter().chain(figures.map(|it| it.0)));
    for measured in all {
        table.row(measured.description.iter().cloned().chain(figures.map(|it| cell(it.1(measured)))));
    }
    if all.len() > 1 {
        let means =
            figures.map(|it| geometric_mean(all.iter().filter_map(it.1)).map(figure).unwrap_or_default());
        table.row(["Geometric mean", "", "", "", "", "", ""].map(String::from).into_iter().chain(means));
    }
    table
}
