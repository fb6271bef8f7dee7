//! Policies too large for brute force, whose answers are known by construction. Work is limited in steps.

use std::cell::RefCell;

use inplay_diagram::analysis::{
    Comparison, Effort, Exhausted, Label, Meaning, Owner, Standing, View, minimize, standing,
};
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

const ACCEPT: Meaning = Meaning(1);
const DROP: Meaning = Meaning(0);

fn policy(
    fields: usize,
    max: u128,
    rules: impl IntoIterator<Item = (Meaning, Vec<(usize, Set)>)>,
) -> Policy<Label> {
    let rule = |(at, (meaning, sets)): (usize, (Meaning, Vec<(usize, Set)>))| Rule {
        predicate: sets
            .into_iter()
            .fold(Predicate::default(), |all, (field, set)| all.and(FieldId(field), set).unwrap()),
        decision: Label { owner: Some(Owner(at)), meaning },
    };
    let rules = rules.into_iter().enumerate().map(rule).collect();
    Policy { fields: vec![Domain { max }; fields], rules, default: Label { owner: None, meaning: DROP } }
}

fn point(value: u128) -> Set {
    Interval::point(value).into()
}

fn multiples(step: u128, offset: u128) -> Set {
    (0..100_000).map(|at| Interval::point(at * step + offset)).collect()
}

#[test]
fn rules_that_share_large_sets_do_not_each_pay_for_them() {
    let (banned, friends) = (multiples(4, 0), multiples(4, 2));
    let later = (0..1000).map(|port| {
        let sources = if port % 2 == 0 { &banned } else { &friends };
        (ACCEPT, vec![(0, sources.clone()), (1, point(port))])
    });
    let policy = policy(2, u128::MAX, [(DROP, vec![(0, banned.clone())])].into_iter().chain(later));
    let (real, effort) = ([Predicate::default()], Effort::steps(10_000_000));
    let views = [View::new(&policy, &real, |label| *label)];
    for port in 0..1000 {
        match standing(&views, Owner(port + 1), &effort).unwrap() {
            Standing::Shadowed { by, .. } => assert_eq!((port % 2, by), (0, vec![Owner(0)])),
            Standing::Needed(_) => assert_eq!(port % 2, 1),
            other => panic!("{other:?}"),
        }
    }
    assert_eq!(minimize(&views, 1001, |_| (), &effort).rules(), 500);
}

#[test]
fn an_edit_of_a_large_set_is_shown_by_itself() {
    let before = multiples(4, 0);
    let [old, new] = [before.clone(), before.union(&point(1002))]
        .map(|set| policy(1, 1 << 32, [(ACCEPT, vec![(0, set)])]));
    let real = [Predicate::default()];
    let [old, new] = [&old, &new].map(|policy| View::new(policy, &real, |label| *label));
    let changes = Comparison::new(&old, &new).changes(10, |_, _| (), &Effort::steps(10_000_000)).unwrap();
    let shown: Vec<_> =
        changes.iter().map(|change| (change.region.conditions(), change.except.len())).collect();
    assert_eq!(shown, [(&[(FieldId(0), point(1002))][..], 0)]);
}

/// A ban meets every service, and the first of them already shows what the ban is for.
#[test]
fn a_rule_that_meets_thousands_does_not_pay_for_each() {
    const EACH: usize = 3000;
    let ban = |at: usize| (DROP, vec![(0, point(at as u128 * 7 + 1))]);
    let service = |at: usize| (ACCEPT, vec![(1, point(at as u128 * 5 + 1))]);
    let client =
        |at: usize| (ACCEPT, vec![(1, point(at as u128 * 5 + 1)), (0, point(at as u128 / 2 * 7 + 2))]);
    let all = |rule: fn(usize) -> _| (0..EACH).map(rule);
    let shapes: [(Vec<_>, usize); 6] = [
        (all(ban).chain(all(service)).collect(), 2 * EACH),
        (all(service).chain(all(ban)).collect(), EACH),
        ((0..EACH).flat_map(|at| [ban(at), service(at)]).collect(), 2 * EACH),
        ((0..EACH).map(|at| (DROP, vec![(0, point(at as u128))])).chain(all(service)).collect(), 2 * EACH),
        (all(ban).chain(all(client)).collect(), EACH),
        (all(ban).chain((0..EACH).map(|at| (DROP, service(at).1))).collect(), 0),
    ];
    for (number, (rules, needed)) in shapes.into_iter().enumerate() {
        let (policy, real) = (policy(2, 1 << 32, rules), [Predicate::default()]);
        let views = [View::new(&policy, &real, |label| *label)];
        let effort = Effort::steps(2000 * EACH as u64);
        let standings = (0..2 * EACH).map(|at| standing(&views, Owner(at), &effort).unwrap());
        assert_eq!(
            standings.filter(|it| matches!(it, Standing::Needed(_))).count(),
            needed,
            "shape {number}"
        );
        let minimum = minimize(&views, 2 * EACH, |_| (), &Effort::steps(3000 * EACH as u64));
        assert_eq!((minimum.rules(), minimum.is_proved()), (needed, true), "shape {number}");
    }
}

#[test]
fn an_edit_of_a_large_set_is_worked_out_once_for_all_the_rules_behind_it() {
    let before = multiples(4, 0);
    let last = point(4 * 99_999);
    let [old, new] = [before.clone(), before.difference(&last)].map(|set| {
        let services = (0..1000).map(|port| (ACCEPT, vec![(1, point(port))]));
        policy(2, 1 << 32, [(DROP, vec![(0, set)])].into_iter().chain(services))
    });
    let real = [Predicate::default()];
    let [old, new] = [&old, &new].map(|policy| View::new(policy, &real, |label| *label));
    let reported = RefCell::new(Vec::new());
    let progress = |done, total| reported.borrow_mut().push(100 * done / total);
    let changes = Comparison::new(&old, &new).changes(1001, progress, &Effort::steps(3_000_000)).unwrap();
    assert_eq!(changes.len(), 1000);
    assert!(changes.iter().all(|change| change.region.get(FieldId(0)) == Some(&last)));
    let reported = reported.into_inner();
    assert!(reported.is_sorted() && (0..100).all(|percent| reported.contains(&percent)), "{reported:?}");
}

#[test]
fn a_cover_of_thousands_of_rules_is_found_in_about_linear_work() {
    let strips = (0..20_000).map(|at| (DROP, vec![(0, point(at))]));
    let policy = policy(2, 19_999, strips.chain([(ACCEPT, vec![])]));
    let real = [Predicate::default()];
    let views = [View::new(&policy, &real, |label| *label)];
    let found = standing(&views, Owner(20_000), &Effort::steps(5_000_000)).unwrap();
    assert!(matches!(found, Standing::Shadowed { by, .. } if by.len() == 20_000));
}

/// Fields are pigeons and values are holes: no packet escapes, and every proof of that is exponential.
#[test]
fn a_hard_question_ends_in_a_refusal_and_not_in_a_guess() {
    let pigeons = |count: usize| {
        let pairs = (0..count).flat_map(|a| (0..a).map(move |b| (a, b)));
        let clashes = pairs.flat_map(|(a, b)| {
            (0..count as u128 - 1).map(move |hole| (ACCEPT, vec![(a, point(hole)), (b, point(hole))]))
        });
        let (policy, real) = (policy(count, count as u128 - 2, clashes), [Predicate::default()]);
        View::new(&policy, &real, |label| *label).find(
            &real[0],
            |meaning| meaning == DROP,
            &Effort::steps(2_000_000),
        )
    };
    assert_eq!(pigeons(6), Ok(None));
    assert_eq!(pigeons(16), Err(Exhausted));
}
