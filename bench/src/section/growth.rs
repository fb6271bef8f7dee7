//! What ten times the rules cost each command, on shapes of policy that invite quadratic work.

use std::path::{Path, PathBuf};

use anyhow::Result;
use fastrand::Rng;
use inplay_common::field::Family::V4;

use super::Bench;
use super::analysis::command;
use crate::packet::ip;
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, count, figure};
use crate::stats::highest;
use crate::work::generate::pick;

const COMMANDS: [&str; 4] = ["check", "lint", "diff", "minimize"];
/// Of so many runs of a command, the fastest counts.
const RUNS: usize = 2;

struct Shape {
    name: &'static str,
    /// The N of the smaller policy.
    size: usize,
    /// The addresses in `@listed`. In the edited policy, one in a hundred is another.
    listed: usize,
    /// The policy's rules, given N services and N bans.
    rules: fn(&[String], &[String]) -> Vec<String>,
}

const SHAPES: [Shape; 6] = [
    Shape {
        name: "N services for one list of 10,000",
        size: 100,
        listed: 10_000,
        rules: |services, _| services.iter().map(|service| format!("{service} from @listed")).collect(),
    },
    Shape {
        name: "The same, each with an expect",
        size: 100,
        listed: 10_000,
        rules: |services, _| {
            services.iter().map(|it| format!("{it} from @listed\nexpect {it} from @listed")).collect()
        },
    },
    Shape {
        name: "A block list of 100,000, then N services",
        size: 100,
        listed: 100_000,
        rules: |services, _| [&["drop from @listed".into()], services].concat(),
    },
    Shape {
        name: "N bans, then N services",
        size: 1000,
        listed: 0,
        rules: |services, bans| [bans, services].concat(),
    },
    Shape {
        name: "N services, then N bans",
        size: 1000,
        listed: 0,
        rules: |services, bans| [services, bans].concat(),
    },
    Shape {
        name: "One rule, N times",
        size: 1000,
        listed: 0,
        rules: |services, _| vec![services[0].clone(); services.len()],
    },
];

impl Shape {
    /// The policy and an edit of it: of its list if it has one, or else without its last rule.
    fn write(&self, bench: &Bench, size: usize) -> Result<[PathBuf; 2]> {
        let random = &mut Rng::with_seed(size as u64);
        let source = |random: &mut Rng| ip(V4, (10 << 24) + random.u128(..1 << 24));
        let bans: Vec<_> = (0..size).map(|_| format!("drop from {}", source(random))).collect();
        let listed: Vec<_> =
            (0..self.listed + self.listed / 100).map(|_| source(random).to_string()).collect();
        let service = |_| {
            let host = ip(V4, 0xc612_0000 + random.u128(..1 << 17));
            format!("accept proto tcp to {host} dport {}", pick(random, &[22, 25, 80, 443]))
        };
        let rules = (self.rules)(&(0..size).map(service).collect::<Vec<_>>(), &bans);
        let write = |name: &str, listed: &[String], rules: &[String]| {
            let list = bench.scratch.write(&format!("{name}.txt"), listed.join("\n"))?;
            let text = format!("default drop\nset listed = file {list:?}\n{}\n", rules.join("\n"));
            bench.scratch.write(&format!("{name}.rules"), text)
        };
        let kept = rules.len() - usize::from(self.listed == 0);
        Ok([
            write("old", &listed[..self.listed], &rules)?,
            write("new", &listed[self.listed / 100..], &rules[..kept])?,
        ])
    }

    /// By command.
    fn seconds(&self, bench: &Bench, size: usize) -> Result<Vec<f64>> {
        let [old, new] = self.write(bench, size)?;
        let fastest = |name: &&str| {
            let files: &[&Path] = if *name == "diff" { &[&old, &new] } else { &[&old] };
            (0..RUNS).try_fold(f64::MAX, |best, _| Ok(command(name, files)?.0.min(best)))
        };
        COMMANDS.iter().map(fastest).collect()
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let title = "Growth: seconds at N, and how many times those at a tenth of N";
    let mut table = Table::new(title, ["Shape", "N"].into_iter().chain(COMMANDS));
    let mut ratios = Vec::new();
    for shape in &SHAPES {
        let (small, large) = (shape.seconds(bench, shape.size)?, shape.seconds(bench, 10 * shape.size)?);
        let cells = large.iter().zip(small).map(|(large, small)| {
            ratios.push(large / small);
            format!("{} (× {:.1})", figure(*large), large / small)
        });
        table.row([shape.name.into(), count(10 * shape.size as u128)].into_iter().chain(cells));
    }
    report.headline(
        "Ten times the rules: time of check, lint, diff or minimize, worst shape",
        AtMost(20.0),
        highest(ratios),
    );
    let shared = &SHAPES[0];
    let (seconds, checked) = command("check", &[&shared.write(bench, 10 * shared.size)?[0]])?;
    let mebibytes = checked["bytes"].as_f64().map(|bytes| bytes / f64::from(1 << 20));
    report.headline("1,000 rules for one list of 10,000: seconds to check", AtMost(1.0), Some(seconds));
    report.headline("The same: MiB of table", AtMost(8.0), mebibytes);
    report.table(table);
    Ok(())
}
