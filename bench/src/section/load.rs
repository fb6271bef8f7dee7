//! What it takes to get a policy into force, measured on the real commands.

use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use inplay_tests::{Daemon, Netns};

use super::Bench;
use crate::engine::Peer;
use crate::engine::netfilter::{Loader, nft_chain};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell, count, figure};
use crate::stats::{highest, median};
use crate::tools::{output, peak_memory};
use crate::work::generate::{Style, exploding};
use crate::work::{Entry, Group, Rules, Source, Work, magnitude};

const MIB: f64 = (1 << 20) as f64;
const EXPLODING_RULES: usize = 5000;

#[derive(Clone, Copy)]
struct Cost {
    seconds: f64,
    mebibytes: f64,
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let header = ["Policy", "Rules or prefixes", "inplay reload, s", "Peak MiB", "nft -f, s"];
    let mut table = Table::new("Loading: from the command until the policy is in force", header);
    let mut measure = |work: &Work| {
        let cost = reload(work).with_context(|| work.name.clone())?;
        let nft = nft_reload(bench, work)?;
        let figures = [Some(cost.seconds), Some(cost.mebibytes), nft].map(cell);
        table.row([work.name.clone(), count(work.size as u128)].into_iter().chain(figures));
        anyhow::Ok((magnitude(work.size), cost))
    };

    // The firewall with the most rules, and one of the usual size.
    let firewalls = bench.entries.iter().filter(|entry| entry.group() == Group::Firewalls);
    let mut firewalls: Vec<_> =
        firewalls.filter_map(|entry| entry.load(&bench.scratch).ok()?.pop()).collect();
    firewalls.sort_by_key(|work| work.size);
    let firewalls = firewalls.iter().skip(firewalls.len() / 2).take(1).chain(firewalls.iter().skip(1).last());
    let seconds = firewalls.map(|work| Ok(measure(work)?.1.seconds)).collect::<Result<Vec<_>>>()?;
    report.headline("The largest real firewall: seconds to reload", AtMost(0.3), highest(seconds));

    let mut works = bench.representatives()?;
    let lists = bench.entries.iter().filter(|entry| entry.group() == Group::Lists);
    let lists = lists.map(|entry| entry.load(&bench.scratch)).collect::<Result<Vec<_>>>()?;
    works.extend(lists.into_iter().filter_map(|works| works.into_iter().next()).max_by_key(|work| work.size));
    let costs = works.iter().map(&mut measure).collect::<Result<Vec<_>>>()?;
    let seconds = |size| highest(costs.iter().filter(|cost| cost.0 == size).map(|cost| cost.1.seconds));
    report.target("10,000 rules: seconds to reload", AtMost(0.3), seconds(10_000));
    report.target("A million prefixes: seconds to load", AtMost(5.0), seconds(1_000_000));

    let mut made = |name: &str, rules| {
        let entry = Entry { name: name.into(), source: Source::Generated(Style::Chains, rules) };
        anyhow::Ok(measure(&entry.load(&bench.scratch)?[0])?.1)
    };
    let (tenth, million) = (made("made_100k", 100_000)?, made("made_1m", 1_000_000)?);
    report.target(
        "A million rules ÷ 100,000: time to load",
        AtMost(12.0),
        Some(million.seconds / tenth.seconds),
    );
    report.target(
        "A million rules ÷ 100,000: peak memory",
        AtMost(12.0),
        Some(million.mebibytes / tenth.mebibytes),
    );

    let (outcome, cost) = explode(bench)?;
    let rules = count(EXPLODING_RULES as u128);
    table.row([
        format!("exploding ({outcome})"),
        rules,
        figure(cost.seconds),
        figure(cost.mebibytes),
        cell(None),
    ]);
    report.target(
        &format!("An exploding policy: seconds until it is {outcome}"),
        AtMost(10.0),
        Some(cost.seconds),
    );
    report.target("An exploding policy: peak MiB", AtMost(1024.0), Some(cost.mebibytes));
    report.table(table);
    Ok(())
}

fn repeats(work: &Work) -> usize {
    if magnitude(work.size) <= 10_000 { 5 } else { 1 }
}

fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}

/// Reloads a running daemon, with one rule changed each time.
fn reload(work: &Work) -> Result<Cost> {
    let host = Netns::quiet();
    host.ip("link add eth0 up type veth peer name eth1");
    let daemon = Daemon::start(&host, "default accept\n", &["--iface", "eth0"]);
    let policy = fs::read_to_string(&work.policy)?;
    let mut times = Vec::new();
    for port in 1..=repeats(work) {
        daemon.write_policy(&format!("drop proto udp from 192.0.2.1 dport {port}\n{policy}"));
        // The daemon has some work left after a swap.
        thread::sleep(Duration::from_millis(200));
        times.push(timed(|| output(&mut host.inplay(["reload"])).map(drop))?);
    }
    let peak = peak_memory(daemon.pid()).context("the daemon is gone")?;
    Ok(Cost { seconds: median(times).unwrap_or_default(), mebibytes: peak as f64 / MIB })
}

fn nft_reload(bench: &Bench, work: &Work) -> Result<Option<f64>> {
    let Rules::Tuples(set) = &work.rules else { return Ok(None) };
    if !bench.uses(Peer::NftChain) || magnitude(work.size) > 100_000 {
        return Ok(None);
    }
    let loader = Loader { host: &Netns::quiet(), family: work.family, scratch: &bench.scratch };
    let script = nft_chain(set);
    Ok(median((0..repeats(work)).map(|_| timed(|| loader.nft(&script))).collect::<Result<Vec<_>>>()?))
}

/// Runs `inplay check`, which ends with the same outcome as a load.
fn explode(bench: &Bench) -> Result<(&'static str, Cost)> {
    let policy = bench.scratch.write("exploding.rules", exploding(EXPLODING_RULES))?;
    let errors = bench.scratch.write("exploding.log", "")?;
    let started = Instant::now();
    let mut check = inplay_tests::inplay(["check"]);
    let mut check = check.arg(policy).stdout(Stdio::null()).stderr(fs::File::create(&errors)?).spawn()?;
    // What `wait` reports would include the memory of this process, which the child starts out with.
    let mut peak = 0;
    let status = loop {
        thread::sleep(Duration::from_millis(2));
        peak = peak_memory(check.id()).unwrap_or(peak);
        if let Some(status) = check.try_wait()? {
            break status;
        }
    };
    let cost = Cost { seconds: started.elapsed().as_secs_f64(), mebibytes: peak as f64 / MIB };
    let said = fs::read_to_string(errors)?;
    match status.code() {
        Some(0) => Ok(("compiled", cost)),
        Some(2) if said.contains("project") => Ok(("refused", cost)),
        _ => bail!("`inplay check` failed on the exploding policy ({status}): {said}"),
    }
}
