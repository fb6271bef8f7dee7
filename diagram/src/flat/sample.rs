//! Measures diagrams by walking packets through them, since the builder's guesses are too rough to compare
//! two ways of building a whole policy.

use inplay_common::key::Key;

use super::Table;
use super::build::Diagram;
use super::rules::Rules;
use super::scatter::mix;

const PACKETS: usize = 2048;

/// [`steps_in`] a table of these diagrams alone.
pub fn mean_steps(rules: &Rules, diagrams: &[Diagram]) -> f32 {
    Table::join(std::slice::from_ref(rules), vec![diagrams.to_vec()])
        .map_or(f32::MAX, |table| steps_in(&table, 0, rules))
}

/// The steps that a packet takes on average, if it is a random point of a random rule.
pub fn steps_in(table: &Table, entry: usize, rules: &Rules) -> f32 {
    if rules.all.is_empty() {
        return 0.0;
    }
    let mut seeds = (1..).map(mix);
    let mut below =
        |count: u128| (0..2).zip(&mut seeds).fold(0, |bits, (_, it)| bits << 64 | u128::from(it)) % count;
    let steps = (0..PACKETS).map(|_| {
        let (rule, mut key) = (rules.all[below(rules.all.len() as u128) as usize], Key::default());
        for (at, axis) in rules.axes.iter().enumerate() {
            let set = if rule.open.contains(at) { rules.set(rule, at) } else { &[axis.all] };
            let interval = set[below(set.len() as u128) as usize];
            key.set_lanes(axis.lanes, interval.low + below((interval.high - interval.low).saturating_add(1)));
        }
        table.lookup(entry, &key).steps
    });
    steps.sum::<u32>() as f32 / PACKETS as f32
}
