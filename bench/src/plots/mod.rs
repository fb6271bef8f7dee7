//! `inplay-bench plots`: the paper's figures, real sizes beside the bounds, and the paper's experiment.

mod experiment;
mod figures;

use std::path::PathBuf;

use anyhow::Result;

use crate::report::Page;
use crate::tools::Scratch;
use crate::work::catalogue;

#[derive(clap::Args)]
pub struct Options {
    /// A folder of ClassBench sets; without one, rules are made up
    folder: Option<PathBuf>,
    /// The folder of the manual, which gets the pictures and the figures in diagrams.md
    #[arg(long, value_name = "DOCS", default_value = "docs")]
    write: PathBuf,
    /// How many random policies to try against the bounds
    #[arg(long, default_value_t = 2_000_000)]
    policies: u64,
}

pub fn run(options: &Options) -> Result<()> {
    let page = options.write.join("diagrams.md");
    let page = Page::open(&page)?;
    let entries = catalogue(options.folder.as_deref(), &["classbench".into()])?;
    for (name, chart) in figures::of_the_paper()? {
        chart.write(&options.write.join(format!("bounds-{name}.svg")))?;
    }
    figures::real_sizes(&entries, &Scratch::new()?)?.write(&options.write.join("bounds-real.svg"))?;
    let findings = experiment::run(options.policies)?.to_string();
    println!("{findings}");
    page.replace(&findings)
}
