//! Benchmarks and experiments of inplay. The method is in `docs/benchmarks.md`.

mod chart;
mod engine;
mod packet;
mod report;
mod section;
mod stats;
mod tools;
mod trace;
mod wire;
mod work;

use clap::Parser;

/// Benchmarks and experiments of inplay
#[derive(Parser)]
#[command(name = "inplay-bench")]
enum Command {
    /// Measure inplay beside its peers, as root, and print the figures as Markdown
    Run(section::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Run(options) => section::run(&options),
    }
}
