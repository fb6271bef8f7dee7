//! Turns the measurements of lookups into tables, targets and the plot.

use clap::ValueEnum;
use inplay_common::table::MAX_STEPS;

use crate::chart::{Chart, Scale, Series};
use crate::engine::{Build, Column, Samples, cost};
use crate::report::Goal::{AtLeast, AtMost};
use crate::report::{Report, Table, cell, count, figure};
use crate::stats::{geometric_mean, highest, median};
use crate::trace::Kind;
use crate::work::{Group, IPV6_SUFFIX, magnitude};

pub struct Measured {
    pub name: String,
    pub group: Group,
    pub size: usize,
    pub build: Build,
    pub max_steps: u32,
    pub acl_build: Option<Build>,
    pub costs: Vec<(Kind, Samples)>,
}

impl Measured {
    fn ns(&self, kind: Kind, column: Column) -> Option<f64> {
        let (_, costs) = self.costs.iter().find(|costs| costs.0 == kind)?;
        cost(costs, column)
    }

    /// inplay's time as a share of a peer's.
    fn share(&self, kind: Kind, peer: Column) -> Option<f64> {
        Some(self.ns(kind, Column::Inplay)? / self.ns(kind, peer)?)
    }

    fn is_classbench(&self, size: Option<usize>) -> bool {
        self.group == Group::ClassBench && size.is_none_or(|size| magnitude(self.size) == size)
    }
}

fn classbench(all: &[Measured], size: Option<usize>) -> impl Iterator<Item = &Measured> {
    all.iter().filter(move |set| set.is_classbench(size))
}

fn sizes(all: &[Measured]) -> Vec<usize> {
    let mut sizes: Vec<_> = classbench(all, None).map(|set| magnitude(set.size)).collect();
    sizes.sort_unstable();
    sizes.dedup();
    sizes
}

pub fn summarise(all: &[Measured], report: &mut Report) {
    targets(all, report);
    report.table(by_trace(all));
    report.table(by_set(all));
    report.table(sets_and_small(all));
    report.table(builds(all));
}

fn targets(all: &[Measured], report: &mut Report) {
    let shares = |size, peer| classbench(all, size).filter_map(move |set| set.share(Kind::Uniform, peer));
    let release = || shares(None, Column::Release);
    report.headline("ClassBench: inplay ÷ release, geometric mean", AtMost(0.7), geometric_mean(release()));
    report.headline("ClassBench: inplay ÷ release, worst set", AtMost(1.0), highest(release()));
    let mean = geometric_mean(shares(None, Column::Acl));
    report.target("ClassBench: inplay ÷ rte_acl, geometric mean", AtMost(0.5), mean);
    report.target("The same, against the further aim", AtMost(0.25), mean);
    report.target("ClassBench: inplay ÷ rte_acl, worst set", AtMost(1.0), highest(shares(None, Column::Acl)));
    for (size, goal) in [(1000, 100.0), (10_000, 1000.0)] {
        let what = format!("{} rules: nftables chain ÷ inplay, geometric mean", count(size as u128));
        report.target(
            &what,
            AtLeast(goal),
            geometric_mean(shares(Some(size), Column::NftChain)).map(f64::recip),
        );
    }
    let worst = |sets: &mut dyn Iterator<Item = &Measured>, peer| {
        highest(sets.flat_map(|set| set.costs.iter().filter_map(move |(kind, _)| set.share(*kind, peer))))
    };
    report.target(
        "Ten rules: inplay ÷ xdp-filter, worst trace",
        AtMost(1.0),
        worst(&mut all.iter(), Column::XdpFilter),
    );
    // The trie of a list's IPv6 part holds only that part.
    let million = |set: &&Measured| magnitude(set.size) >= 1_000_000 && !set.name.ends_with(IPV6_SUFFIX);
    let lpm = worst(&mut all.iter().filter(million), Column::Lpm);
    report.target("A million prefixes: inplay ÷ LPM trie, worst IPv4 trace", AtMost(0.5), lpm);
    let twins = all.iter().filter_map(|set| set.share(Kind::Uniform, Column::Ipv4));
    report.headline("IPv6 ÷ IPv4 on the same rules, geometric mean", AtMost(1.5), geometric_mean(twins));
    let steps = highest(all.iter().map(|set| set.max_steps.into()));
    report.target("Steps of the longest lookup, against the fixed ceiling", AtMost(MAX_STEPS.into()), steps);
    let large = || classbench(all, Some(100_000));
    let seconds = highest(large().map(|set| set.build.seconds));
    report.headline("100,000 rules: seconds to read and compile, worst set", AtMost(1.0), seconds);
    let bytes = highest(large().map(|set| set.build.bytes / set.size as f64));
    report.headline("100,000 rules: table bytes a rule, worst set", AtMost(100.0), bytes);
}

fn name(kind: Kind) -> String {
    format!("{kind:?}").to_lowercase()
}

fn by_trace(all: &[Measured]) -> Table {
    use Column::{Acl, AclBatched, Inplay, IptablesChain, NftChain, Release};
    let columns = [Inplay, Release, Acl, AclBatched, NftChain, IptablesChain];
    let header =
        ["Rules", "Trace"].into_iter().chain(columns.map(Column::title)).chain(["÷ release", "÷ rte_acl"]);
    let mut table =
        Table::new("ClassBench: ns a packet, geometric mean of the sets that get every trace", header);
    let traces = classbench(all, None).map(|set| set.costs.len()).max();
    for size in sizes(all) {
        let sets = || classbench(all, Some(size)).filter(|set| Some(set.costs.len()) == traces);
        for &kind in Kind::value_variants() {
            let mean = |column| geometric_mean(sets().filter_map(|set| set.ns(kind, column)));
            let share = |peer| geometric_mean(sets().filter_map(|set| set.share(kind, peer)));
            if mean(Column::Inplay).is_some() {
                let figures = columns.map(mean).into_iter().chain([Release, Acl].map(share)).map(cell);
                table.row([count(size as u128), name(kind)].into_iter().chain(figures));
            }
        }
    }
    table
}

fn by_set(all: &[Measured]) -> Table {
    let columns = [Column::Inplay, Column::Release, Column::Acl, Column::AclBatched, Column::NftChain];
    let header = ["Set", "Rules"].into_iter().chain(columns.map(Column::title));
    let header = header.chain(["÷ release", "÷ rte_acl", "÷ in IPv4", "inplay, worst trace"]);
    let mut table = Table::new("Each rule set: ns a packet on the uniform trace", header);
    for set in all.iter().filter(|set| ![Group::Small, Group::Lists].contains(&set.group)) {
        let worst = highest(set.costs.iter().filter_map(|(kind, _)| set.ns(*kind, Column::Inplay)));
        let worst = worst.filter(|_| set.costs.len() > 1);
        let figures = columns.map(|column| set.ns(Kind::Uniform, column)).into_iter();
        let shares = [Column::Release, Column::Acl, Column::Ipv4].map(|peer| set.share(Kind::Uniform, peer));
        let figures = figures.chain(shares).chain([worst]).map(cell);
        table.row([set.name.clone(), count(set.size as u128)].into_iter().chain(figures));
    }
    table
}

fn sets_and_small(all: &[Measured]) -> Table {
    use Column::{Acl, Floor, Inplay, Ipset, IptablesChain, Lpm, NftChain, NftSet, Release, XdpFilter};
    let columns = [Inplay, Release, XdpFilter, Lpm, Acl, NftSet, Ipset, NftChain, IptablesChain];
    let floor =
        median(all.iter().flat_map(|set| set.costs.iter().filter_map(|(kind, _)| set.ns(*kind, Floor))));
    let title = format!("Ten rules and address lists: ns a packet above the floor of {} ns", cell(floor));
    let mut table = Table::new(&title, ["Set", "Trace"].into_iter().chain(columns.map(Column::title)));
    for set in all.iter().filter(|set| [Group::Small, Group::Lists].contains(&set.group)) {
        for (kind, _) in &set.costs {
            let figures = columns.map(|column| cell(set.ns(*kind, column)));
            table.row([set.name.clone(), name(*kind)].into_iter().chain(figures));
        }
    }
    table
}

fn builds(all: &[Measured]) -> Table {
    let header =
        ["Set", "Most steps", "Table kB", "Bytes a rule", "Compile ms", "rte_acl kB", "rte_acl build ms"];
    let mut table = Table::new("Tables", header);
    // Both families of a list are in one table.
    for set in all.iter().filter(|set| set.group != Group::Lists || !set.name.ends_with(IPV6_SUFFIX)) {
        table.row([
            set.name.clone(),
            set.max_steps.to_string(),
            figure(set.build.bytes / 1e3),
            figure(set.build.bytes / set.size as f64),
            figure(set.build.seconds * 1e3),
            cell(set.acl_build.map(|build| build.bytes / 1e3)),
            cell(set.acl_build.map(|build| build.seconds * 1e3)),
        ]);
    }
    table
}

/// Cost against the number of rules: a dot for each set, and a line through the geometric means.
pub fn chart(all: &[Measured]) -> Chart<'static> {
    let series = |column: Column| {
        let sets = all.iter().filter(|set| set.group <= Group::ClassBench);
        let dots: Vec<_> = sets.filter_map(|set| Some((set.size, set.ns(Kind::Uniform, column)?))).collect();
        let line = dots.chunk_by(|a, b| magnitude(a.0) == magnitude(b.0)).filter_map(|alike| {
            geometric_mean(alike.iter().map(|dot| dot.0 as f64))
                .zip(geometric_mean(alike.iter().map(|dot| dot.1)))
        });
        let line = line.collect();
        Series {
            name: column.title().into(),
            line,
            dots: dots.iter().map(|dot| (dot.0 as f64, dot.1)).collect(),
        }
    };
    let columns = [Column::Inplay, Column::NftChain, Column::Acl, Column::AclBatched, Column::IptablesChain];
    Chart {
        title: "The cost of a packet against the number of rules",
        horizontal: Scale::Logarithmic,
        vertical: Scale::Logarithmic,
        unit: "ns a packet",
        series: columns.map(series).into(),
    }
}
