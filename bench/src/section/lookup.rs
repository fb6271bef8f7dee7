//! Times every engine on every work and trace.

use anyhow::Result;

use super::costs::{self, Measured};
use super::{Bench, chosen};
use crate::engine::{Engine, Inplay, Peer, race};
use crate::report::{Report, figure};
use crate::trace::{Kind, Trace};
use crate::work::{Group, Work};

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut all = Vec::new();
    for entry in &bench.entries {
        for work in report.attempt(&entry.name, |_| entry.load(&bench.scratch)).unwrap_or_default() {
            all.extend(report.attempt(&work.name, |report| measure(bench, &work, report)));
        }
    }
    costs::summarise(&all, report);
    bench.options.write.as_ref().map_or(Ok(()), |docs| costs::chart(&all).write(&docs.join("cost.svg")))
}

fn measure(bench: &Bench, work: &Work, report: &mut Report) -> Result<Measured> {
    let (cpu, mut inplay) = (bench.cpus[0], Inplay::of(work, &bench.scratch)?);
    let mut measured = Measured {
        name: work.name.clone(),
        group: work.group,
        size: work.size,
        build: inplay.build,
        max_steps: inplay.compiled.summary.max_steps,
        acl_build: None,
        costs: Vec::new(),
    };
    let mut peers = Vec::new();
    for peer in chosen(&bench.options.peers).iter().filter(|peer| peer.suits(work)) {
        match peer.start(work, cpu, &bench.scratch) {
            Ok((engine, build)) => {
                measured.acl_build = measured.acl_build.or(build);
                peers.push((*peer, engine));
            }
            Err(error) => report.omit(format_args!("{peer:?} on {}", work.name), error),
        }
    }

    for &kind in chosen(&bench.options.traces) {
        let trace = Trace::new(work, kind, &inplay)?;
        // A long chain takes most of the run's time, and its cost is plain from one trace.
        let is_timed =
            |peer: Peer| kind == Kind::Uniform || work.group != Group::ClassBench || peer == Peer::Acl;
        let mut engines: Vec<&mut dyn Engine> = vec![&mut inplay];
        for (_, engine) in peers.iter_mut().filter(|(peer, _)| is_timed(*peer)) {
            engines.push(&mut **engine);
        }
        let costs = race(&mut engines, &trace, bench.options.rounds, cpu)?;
        let line: Vec<_> =
            costs.iter().map(|(column, ns)| format!("{} {}", column.title(), figure(*ns))).collect();
        eprintln!("  {} {kind:?}, {:.1} steps: {}", work.name, trace.steps, line.join("; "));
        measured.costs.push((kind, costs));
    }
    Ok(measured)
}
