//! Times every engine on every stateless work and trace.

use anyhow::Result;

use super::costs::{self, Measured};
use super::{Bench, chosen, progress};
use crate::engine::{Column, Engine, Inplay, Peer, take_turns};
use crate::report::Report;
use crate::trace::{Kind, Trace};
use crate::work::{Entry, Group, IPV6_SUFFIX, Source, Work, magnitude};

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut all = Vec::new();
    for entry in bench.entries.iter().filter(|entry| entry.group() <= Group::Lists) {
        for work in report.attempt(&entry.name, |_| entry.load(&bench.scratch)).unwrap_or_default() {
            all.extend(report.attempt(&work.name, |report| measure(bench, entry, &work, report)));
        }
    }
    costs::summarise(&all, report);
    bench.options.write.as_ref().map_or(Ok(()), |docs| costs::chart(&all).write(&docs.join("cost.svg")))
}

fn measure(bench: &Bench, entry: &Entry, work: &Work, report: &mut Report) -> Result<Measured> {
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
    let is_thorough = is_thorough(bench, entry);
    let is_quick = |peer: Peer| peer == Peer::Release || magnitude(work.size) <= 10_000;
    let is_wanted =
        |peer: &&Peer| peer.suits(work) && bench.uses(**peer) && (is_thorough || is_quick(**peer));
    let mut peers = Vec::new();
    for peer in chosen(&bench.options.peers).iter().filter(is_wanted) {
        match peer.start(work, cpu, &bench.scratch) {
            Ok((engine, build)) => {
                measured.acl_build = measured.acl_build.or(build);
                peers.push((*peer, engine));
            }
            Err(error) => report.omit(format_args!("{peer:?} on {}", work.name), error),
        }
    }

    for &kind in chosen(&bench.options.traces).iter().filter(|kind| is_thorough || **kind == Kind::Uniform) {
        let trace = Trace::new(work, kind, &inplay)?;
        // A long chain takes most of the run's time, and its cost is plain from one trace.
        let is_timed = |peer: Peer| {
            kind == Kind::Uniform
                || work.group != Group::ClassBench
                || [Peer::Acl, Peer::Release].contains(&peer)
        };
        let mut engines: Vec<&mut dyn Engine> = vec![&mut inplay];
        for (_, engine) in peers.iter_mut().filter(|(peer, _)| is_timed(*peer)) {
            engines.push(&mut **engine);
        }
        engines.iter_mut().try_for_each(|engine| engine.load(&trace))?;
        let mut original = if kind == Kind::Uniform { in_ipv4(bench, entry)? } else { None };
        engines.extend(original.iter_mut().map(|original| original as &mut dyn Engine));
        let costs = take_turns(&mut engines, bench.options.rounds, cpu)?;
        progress(format_args!("{} {kind:?}, {:.1} steps", work.name, trace.steps), &costs);
        measured.costs.push((kind, costs));
    }
    Ok(measured)
}

/// Whether a set gets every trace, and the peers that take long to load it. To keep a whole run short, of
/// the ClassBench sets only the first of each kind and size does, which is the one that has a twin.
fn is_thorough(bench: &Bench, entry: &Entry) -> bool {
    let has_twin =
        || bench.entries.iter().any(|other| other.name.strip_suffix(IPV6_SUFFIX) == Some(&entry.name));
    !bench.options.sets.is_empty() || ![Group::ClassBench, Group::Ipv6].contains(&entry.group()) || has_twin()
}

/// For an IPv6 twin: inplay on the rules that it was made from, with their own uniform trace.
fn in_ipv4(bench: &Bench, twin: &Entry) -> Result<Option<Inplay>> {
    let Source::Ipv6(source) = &twin.source else { return Ok(None) };
    let work = &Entry { name: "original".into(), source: (**source).clone() }.load(&bench.scratch)?[0];
    let mut inplay = Inplay::of(work, &bench.scratch)?;
    inplay.programs.xdp.column = Column::Ipv4;
    inplay.load(&Trace::new(work, Kind::Uniform, &inplay)?)?;
    Ok(Some(inplay))
}
