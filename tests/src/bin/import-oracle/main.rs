//! Checks the importers against the kernel's netfilter on directories of real rule sets.

mod oracle;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use inplay_tests::repaired_dump;

use self::oracle::{Comparison, Original, View};

/// Imports each rule set, loads it into a sealed test host, and offers both the same packets
#[derive(Parser)]
struct Args {
    /// Files, or directories of them: *.v4 and *.v6 from iptables-save, and *.nft
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// How many packets to make for each file
    #[arg(long, default_value_t = 10_000)]
    packets: u16,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// The importer gets the file as it is, and the kernel gets it repaired.
fn original(path: &Path) -> anyhow::Result<(Original, Vec<&'static str>)> {
    let text = inplay_config::text::read(path)?;
    let (format, command, v6, (text, repairs)) =
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("nft") => ("nft", vec!["nft", "-f"], vec![false, true], (text, Vec::new())),
            Some("v6") => ("iptables", vec!["ip6tables-restore"], vec![true], repaired_dump(&text)),
            _ => ("iptables", vec!["iptables-restore"], vec![false], repaired_dump(&text)),
        };
    Ok((Original { format, files: vec![path.to_owned()], loads: vec![(command, text)], v6 }, repairs))
}

fn percent(part: usize, whole: usize) -> String {
    if whole == 0 { "-".to_owned() } else { format!("{:.0}%", 100.0 * part as f64 / whole as f64) }
}

fn summarise(view: View, results: &[Comparison], refused: usize) {
    let ours = || results.iter().filter(|result| result.view == view);
    let sum = |of: fn(&Comparison) -> usize| ours().map(of).sum::<usize>();
    let exact = ours().filter(|result| result.inexact.is_none()).count();
    let mut shares: Vec<_> =
        ours().filter(|result| result.dropped > 0).map(|result| (result.shed, result.dropped)).collect();
    shares.sort_by(|a, b| (a.0 * b.1).cmp(&(b.0 * a.1)));
    let (shed, dropped) = shares.get(shares.len() / 2).copied().unwrap_or_default();
    println!(
        "{view:?}: {exact} exact, {} approximate, {refused} refused; {} packets; permissive drops {} of the \
         kernel's drops (median file {}); strict accepts {} of what it accepts; {} broken promises",
        ours().count() - exact,
        sum(|result| result.packets),
        percent(sum(|result| result.shed), sum(|result| result.dropped)),
        percent(shed, dropped),
        percent(sum(|result| result.kept), sum(|result| result.packets - result.dropped)),
        sum(|result| result.broken_promises.len()),
    );
}

fn main() -> anyhow::Result<ExitCode> {
    let args = Args::parse();
    let mut files = Vec::new();
    for path in &args.paths {
        if path.is_dir() {
            files.extend(
                fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<anyhow::Result<Vec<_>>>()?,
            );
        } else {
            files.push(path.clone());
        }
    }
    files.retain(|file| {
        file.extension().is_some_and(|ending| ["v4", "v6", "nft"].iter().any(|it| ending == *it))
    });
    files.sort();
    println!(
        "Each view: exact or approximate, packets the kernel drops, and the share that permissive drops too."
    );
    println!("{:28}{:22}{:22}{:22}--local --routes", "", "--chain INPUT", "--chain FORWARD", "no options");
    let (mut all, mut refused) = (Vec::new(), 0);
    for file in &files {
        print!("{:28}", file.file_name().unwrap_or_default().to_string_lossy());
        let (original, repairs) = original(file)?;
        let results = original.compare(args.packets, args.seed).unwrap_or_else(|error| {
            refused += 1;
            print!("refused: {}", error.trim());
            Vec::new()
        });
        for result in &results {
            let kind = if result.inexact.is_none() { "exact" } else { "approx" };
            print!("{kind:6} {:5} {:>5}    ", result.dropped, percent(result.shed, result.dropped));
        }
        println!(
            "{}",
            if repairs.is_empty() {
                String::new()
            } else {
                format!("for the kernel, {}", repairs.join(", "))
            }
        );
        for broken in results.iter().flat_map(|result| result.broken_promises.iter().take(3)) {
            println!("    {broken}");
        }
        all.extend(results);
    }
    for view in [View::Input, View::Forward, View::Bare, View::Router] {
        summarise(view, &all, refused);
    }
    let holds = refused == 0 && all.iter().all(|result| result.broken_promises.is_empty());
    Ok(if holds { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
