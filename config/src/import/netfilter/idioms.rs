//! Finds the uses of marks, `recent` and changing sets that mean something on the wire. The other uses become
//! unknown tests.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::region::Field;
use super::ruleset::{Limit, Mark, Rule, Ruleset, Target, Test};

const MARKS: &str = "marks are set inside the host, and are not on the wire";
const RECENT: &str = "`-m recent`: it depends on the packets that came before";

/// `chains` are those of one table and family, which is as far as the name of a `recent` list is followed.
pub fn recent(ruleset: &mut Ruleset, chains: std::ops::Range<usize>) {
    let uses = |rule: &Rule| {
        let named =
            |test: &Test| if let Test::Recent { name, .. } = test { Some(name.clone()) } else { None };
        Vec::from_iter(rule.tests.iter().filter_map(named))
    };
    // For each name, how many uses no pair accounts for, and the limits of the pairs.
    let mut lists: BTreeMap<Rc<str>, (usize, Vec<Limit>)> = BTreeMap::new();
    for chain in &ruleset.chains[chains.clone()] {
        for name in chain.rules.iter().flat_map(uses) {
            lists.entry(name).or_default().0 += 1;
        }
        for pair in chain.rules.windows(2) {
            if let (Some((Test::Recent { name, rate: None }, noted)), Some((check, checked))) =
                (pair[0].tests.split_last(), pair[1].tests.split_last())
                && let Test::Recent { name: other, rate: Some(rate) } = check
                && (name, noted) == (other, checked)
                && matches!(pair[0].target, Target::Nothing)
            {
                let (left, limits) = lists.entry(name.clone()).or_default();
                *left = left.saturating_sub(2);
                limits.push(Limit { rate: *rate, is_excess: true, bucket: Some(pair[1].source) });
            }
        }
    }
    for rule in ruleset.chains[chains].iter_mut().flat_map(|chain| &mut chain.rules) {
        // Noting an address always matches.
        rule.tests.retain(|test| !matches!(test, Test::Recent { rate: None, .. }));
        for test in &mut rule.tests {
            let Test::Recent { name, .. } = test else { continue };
            *test = match &lists[name] {
                (0, limits) if limits.iter().all(|limit| limit.rate == limits[0].rate) => {
                    Test::Limit(limits[0])
                }
                _ => Test::unknown(RECENT),
            };
        }
    }
}

/// A changing set carries over where it only bans.
pub fn live_sets(ruleset: &mut Ruleset) {
    for rule in ruleset.chains.iter_mut().flat_map(|chain| &mut chain.rules) {
        let bans = matches!(rule.target, Target::Drop | Target::Reject);
        for test in &mut rule.tests {
            if !(bans && matches!(test, Test::Live { .. })) {
                test.replace(&|test| {
                    let Test::Live { name, .. } = test else { return None };
                    Some(Test::unknown(format!("the set {name} changes with time, and does more than ban")))
                });
            }
        }
    }
}

/// A mark that only one rule sets stands for that rule's tests, further down in the same chain.
pub fn marks(ruleset: &mut Ruleset) {
    let mut setters: Vec<Option<Mark>> = Vec::new();
    for rule in ruleset.rules() {
        match rule.target {
            Target::Mark(mark) => setters.push(mark),
            Target::Unknown(_) => setters.push(None),
            _ => {}
        }
    }
    // Each is compared with each test.
    setters.truncate(if setters.len() > 100 { 0 } else { setters.len() });
    // These hold on every hook alike, so it does not matter how often the packet comes by.
    let lasts = |test: &Test| {
        !test.mentions(|test| {
            !matches!(
                test,
                Test::In(_) | Test::Family(_) | Test::Is(Field::Proto, _) | Test::Not(_) | Test::Any(_)
            )
        })
    };
    for chain in &mut ruleset.chains {
        let mut passed: Vec<(Mark, Vec<Test>)> = Vec::new();
        for rule in &mut chain.rules {
            let meaning = |wanted: Mark| {
                let touches = |mark: &&Option<Mark>| mark.is_none_or(|mark| mark.mask & wanted.mask != 0);
                (setters.iter().filter(touches).count() == 1).then_some(())?;
                let (set, tests) = passed.iter().find(|(set, _)| set.mask & wanted.mask != 0)?;
                let marked = Test::Any(vec![tests.clone()]);
                Some(match (set.value & wanted.mask == wanted.value, wanted.value == 0) {
                    (true, true) => Test::Any(vec![Vec::new()]),
                    (false, false) => Test::Any(Vec::new()),
                    (_, is_unmarked) => marked.negated_if(is_unmarked),
                })
            };
            for test in &mut rule.tests {
                test.replace(&|test| {
                    let Test::Mark(wanted) = test else { return None };
                    Some(meaning(*wanted).unwrap_or_else(|| Test::unknown(MARKS)))
                });
            }
            if let Target::Mark(Some(mark)) = rule.target
                && !setters.is_empty()
                && rule.tests.iter().all(lasts)
            {
                passed.push((mark, rule.tests.clone()));
            }
        }
    }
}
