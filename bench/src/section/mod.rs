//! `inplay-bench run`: the sections of the benchmark, and what they share.

mod analysis;
mod bans;
mod costs;
mod firewalls;
mod growth;
mod host;
mod load;
mod lookup;
mod scaling;
mod state;
mod throughput;

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::engine::{Column, Peer, Release, Samples, share};
use crate::report::{Page, Report, figure};
use crate::tools::{Cpu, Scratch, machine};
use crate::trace::Kind;
use crate::work::{Entry, Group, Work, catalogue, magnitude};

#[derive(clap::Args)]
pub struct Options {
    /// A folder of firewalls, ClassBench sets and address lists; without one, rules are made up
    folder: Option<PathBuf>,
    /// Only these sets: names, parts of names (fw1, 10k), or firewalls, flows, small, classbench, ipv6, lists
    #[arg(long, value_delimiter = ',', value_name = "SET")]
    sets: Vec<String>,
    /// Only these sections
    #[arg(long, value_delimiter = ',', value_name = "SECTION")]
    sections: Vec<Section>,
    /// Only these peers
    #[arg(long, value_delimiter = ',', value_name = "PEER")]
    peers: Vec<Peer>,
    /// Only these traces
    #[arg(long, value_delimiter = ',', value_name = "TRACE")]
    traces: Vec<Kind>,
    /// How many turns each engine gets on a trace
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Put the figures in DOCS/benchmarks.md, and the plot in DOCS/cost.svg
    #[arg(long, value_name = "DOCS", conflicts_with_all = ["sets", "sections", "peers", "traces"])]
    write: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Section {
    /// Real firewalls, beside their original rules
    Firewalls,
    /// Replies, strangers and leaving packets among many flows
    State,
    /// Live sets: the time to ban, and nanoseconds a packet
    Bans,
    /// What `to local`, `out` and `reverse-path` add to a packet
    Host,
    /// Stateless rules and lists: nanoseconds a packet, table sizes and compile times
    Lookup,
    /// One CPU against two
    Scaling,
    /// Packets a second through veth, filtered and forwarded
    Throughput,
    /// Reloads, peak memory, a million rules and an exploding policy
    Load,
    /// `expect`, `lint`, `diff` and `minimize`
    Analysis,
    /// What ten times the rules cost `check`, `lint`, `diff` and `minimize`
    Growth,
}

/// What every section works with.
pub struct Bench<'a> {
    options: &'a Options,
    entries: Vec<Entry>,
    scratch: Scratch,
    /// There if it is among the peers and was found.
    release: Option<Release>,
    /// The first is the one that is timed.
    cpus: Vec<Cpu>,
}

/// The values that were chosen, or all if none were.
fn chosen<T: ValueEnum>(values: &[T]) -> &[T] {
    if values.is_empty() { T::value_variants() } else { values }
}

/// Shows a measurement as soon as it is made.
fn progress(what: impl Display, costs: &Samples) {
    let times = costs.iter().map(|(column, ns)| format!("{} {}", column.title(), figure(*ns)));
    let shares = [Column::Release, Column::Ipv4]
        .into_iter()
        .filter_map(|peer| share(costs, peer).map(|share| format!("÷ {} {}", peer.title(), figure(share))));
    eprintln!("  {what}: {}", times.chain(shares).collect::<Vec<_>>().join("; "));
}

impl Bench<'_> {
    fn uses(&self, peer: Peer) -> bool {
        chosen(&self.options.peers).contains(&peer) && (peer != Peer::Release || self.release.is_some())
    }

    fn release(&self) -> Option<&Release> {
        self.release.as_ref()
    }

    /// A few works that stand for all: the ten rules, and the first ClassBench set of each size.
    fn representatives(&self) -> Result<Vec<Work>> {
        let mut works: Vec<Work> = Vec::new();
        for entry in self.entries.iter().filter(|entry| entry.group() <= Group::ClassBench) {
            works.extend(entry.load(&self.scratch)?);
            works.dedup_by_key(|work| magnitude(work.size));
        }
        Ok(works)
    }
}

pub fn run(options: &Options) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "the benchmark loads eBPF programs, so it needs root");
    if cfg!(debug_assertions) {
        ensure!(
            options.write.is_none(),
            "figures for the manual need a release build: run `cargo xtask bench`"
        );
        eprintln!("this is not a release build, so compile times mean nothing");
    }
    let page = options.write.as_ref().map(|docs| docs.join("benchmarks.md"));
    page.as_deref().map(Page::open).transpose()?;
    let entries = catalogue(options.folder.as_deref(), &options.sets)?;
    let (mut report, started) = (Report::new(), Instant::now());
    let release = chosen(&options.peers).contains(&Peer::Release).then(Release::find);
    let release = release.and_then(|found| found.map_err(|error| report.omit("The release", error)).ok());
    let bench = Bench { options, entries, scratch: Scratch::new()?, release, cpus: Cpu::all()? };
    for section in chosen(&options.sections) {
        eprintln!("{section:?}, after {:.0} s", started.elapsed().as_secs_f64());
        let run = match section {
            Section::Firewalls => firewalls::run,
            Section::Lookup => lookup::run,
            Section::State => state::run,
            Section::Bans => bans::run,
            Section::Host => host::run,
            Section::Scaling => scaling::run,
            Section::Throughput => throughput::run,
            Section::Load => load::run,
            Section::Analysis => analysis::run,
            Section::Growth => growth::run,
        };
        report.attempt(format_args!("{section:?}"), |report| run(&bench, report));
    }
    let figures =
        format!("Measured on {}, in {:.0} s.\n\n{report}", machine()?, started.elapsed().as_secs_f64());
    print!("{figures}");
    page.map_or(Ok(()), |page| Page::open(&page)?.replace(&figures))?;
    report.outcome()
}
