//! The same program, table and counters on one CPU and on two at once.

use anyhow::Result;

use super::Bench;
use crate::engine::{Column, Engine, Inplay, Samples};
use crate::report::{Report, Table, figure};
use crate::stats::median;
use crate::trace::{Kind, Trace};

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(two) = bench.cpus.get(..2) else {
        report.omit("Scaling", "it needs two CPUs");
        return Ok(());
    };
    let title = "Scaling: millions of packets a second, with the driver's cost";
    let mut table = Table::new(title, ["Set", "One CPU", "Two CPUs", "Ratio"]);
    for work in bench.representatives()? {
        let mut inplay = Inplay::of(&work, &bench.scratch)?;
        inplay.load(&Trace::new(&work, Kind::Uniform, &inplay)?)?;
        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..2 * bench.options.rounds {
            for (rates, cpus) in rates.iter_mut().zip([&two[..1], two]) {
                rates.push(inplay.rounds_together(cpus)?.iter().map(rate).sum());
            }
        }
        inplay.check()?;
        let [one, both] = rates.map(|rates| median(rates).unwrap_or_default());
        table.row([work.name, figure(one), figure(both), figure(both / one)]);
    }
    report.table(table);
    Ok(())
}

fn rate(samples: &Samples) -> f64 {
    let time = |column| median(samples.iter().filter(|sample| sample.0 == column).map(|sample| sample.1));
    1e3 / [Column::Inplay, Column::Floor].into_iter().filter_map(time).sum::<f64>()
}
