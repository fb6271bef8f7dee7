//! The same program, table, counters and flows on one CPU and on two at once.

use std::thread;

use anyhow::{Context, Result};
use inplay_common::field::Family;

use super::Bench;
use super::state::Gateways;
use crate::engine::{Driven, Engine, Inplay, Programs};
use crate::packet::Packet;
use crate::report::{Report, Table, figure};
use crate::stats::median;
use crate::tools::Cpu;
use crate::trace::{Kind, Trace};
use crate::work::Group;
use crate::work::flows::{FLOWS, REPLY};

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(cpus) = bench.cpus.first_chunk() else {
        report.omit("Scaling", "it needs two CPUs");
        return Ok(());
    };
    let title = "Two CPUs: millions of packets a second, with the driver's cost";
    let mut table = Table::new(title, ["Work", "One CPU", "Two CPUs", "Ratio"]);
    let mut row = |name: String, pair: [&Driven; 2]| {
        let [one, two] = rates(pair, *cpus, 2 * bench.options.rounds)?;
        table.row([name, figure(one), figure(two), figure(two / one)]);
        anyhow::Ok(())
    };
    if bench.entries.iter().any(|entry| entry.group() == Group::Flows) {
        let Gateways { mut inplay, mut release, flows } = Gateways::new(bench, Family::V4, FLOWS)?;
        let replies = Trace::alike(Family::V4, &flows, Packet::reply, REPLY);
        let leaving = Trace::alike(Family::V4, &flows, |packet| packet, REPLY);
        for (name, programs) in [("inplay", Some(&mut inplay.programs)), ("release", release.as_mut())] {
            let Some(Programs { xdp, egress }) = programs else { continue };
            let egress = egress.as_mut().context("there is no egress program")?;
            xdp.load(&replies).and_then(|()| egress.load(&leaving))?;
            row(format!("Replies to the same flows, {name}"), [xdp, xdp])?;
            row(format!("The two directions of the same flows, {name}"), [xdp, egress])?;
        }
    }
    for work in bench.representatives()? {
        let mut inplay = Inplay::of(&work, &bench.scratch)?;
        inplay.load(&Trace::new(&work, Kind::Uniform, &inplay)?)?;
        row(work.name, [&inplay.programs.xdp; 2])?;
    }
    report.table(table);
    Ok(())
}

/// The mean rate of the two programs by themselves, and the sum of their rates at the same time.
fn rates(programs: [&Driven; 2], cpus: [Cpu; 2], rounds: u32) -> Result<[f64; 2]> {
    let rate = |at: usize| {
        let samples = cpus[at].run(|| programs[at].time())?;
        anyhow::Ok(1e3 / samples.iter().map(|sample| sample.1).sum::<f64>())
    };
    let (mut alone, mut together) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        alone.push((rate(0)? + rate(1)?) / 2.0);
        let (first, second) = thread::scope(|scope| {
            let second = scope.spawn(|| rate(1));
            (rate(0), second.join().expect("a timing thread panicked"))
        });
        together.push(first? + second?);
    }
    Ok([alone, together].map(|rates| median(rates).unwrap_or_default()))
}
