//! Benchmarks and experiments of inplay. The method is in `docs/benchmarks.md`.

mod chart;
mod engine;
mod packet;
mod plots;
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
    /// Draw the plots of the size bounds, and try random policies against them
    Plots(plots::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Run(options) => section::run(&options),
        Command::Plots(options) => plots::run(&options),
    }
}
