use fastrand::Rng;
use inplay_diagram::size::{Gate, Percent, Shape, Tree, Unmatched, f};
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

fn policy(domains: &[u128], rules: impl IntoIterator<Item = Vec<Set>>) -> Policy<()> {
    let rule = |sets: Vec<Set>| {
        let and = |so_far: Predicate, (field, set)| so_far.and(FieldId(field), set).unwrap();
        Rule { predicate: sets.into_iter().enumerate().fold(Predicate::default(), and), decision: () }
    };
    let fields = domains.iter().map(|max| Domain { max: *max }).collect();
    Policy { fields, rules: rules.into_iter().map(rule).collect(), default: () }
}

fn range(low: u128, high: u128) -> Set {
    Interval::new(low, high).into()
}

fn papers_tree(policy: &Policy<()>) -> Tree<'_> {
    Tree::new(policy, policy.examined(), Unmatched::Omitted)
}

fn random_policy(random: &mut Rng) -> Policy<()> {
    let domains: Vec<u128> = (0..random.usize(1..5)).map(|_| [1, 3, 12, 40][random.usize(..4)]).collect();
    let kinds: Vec<Vec<u8>> = domains.iter().map(|_| (0..3).map(|_| random.u8(..5)).collect()).collect();
    let count = random.usize(0..10);
    let mut set = |(max, kinds): (&u128, &Vec<u8>)| {
        let (kind, a, b) = (kinds[random.usize(..3)], random.u128(..=*max), random.u128(..=*max));
        match kind {
            0 => range(0, *max),
            1 => range(a, a),
            2 => range(a / 2, max - b / 2),
            3 => range(a.min(b), a.max(b)),
            _ => (0..4).map(|_| Interval::point(random.u128(..=*max))).collect(),
        }
    };
    policy(&domains, (0..count).map(|_| domains.iter().zip(&kinds).map(&mut set).collect()))
}

/// Tries every value of every field, with the default.
fn brute_force(policy: &Policy<()>, order: &[FieldId], mut in_play: Vec<usize>, cut: bool) -> u128 {
    let Some((field, rest)) = order.split_first() else { return 1 };
    let matches = |rule: usize, field: FieldId, value| {
        policy.rules[rule].predicate.get(field).is_none_or(|set| set.contains(value))
    };
    let values = |field: FieldId| 0..=policy.fields[field.0].max;
    let covers = |rule: &usize| order.iter().all(|field| values(*field).all(|v| matches(*rule, *field, v)));
    if cut && let Some(first) = in_play.iter().position(covers) {
        in_play.truncate(first + 1);
    }
    let mut edges: Vec<Vec<usize>> = values(*field)
        .map(|value| in_play.iter().copied().filter(|rule| matches(*rule, *field, value)).collect())
        .collect();
    edges.dedup();
    edges.into_iter().map(|in_play| brute_force(policy, rest, in_play, cut)).sum()
}

#[test]
fn the_two_rule_example_has_five_leaves() {
    let policy =
        policy(&[255, 255], [vec![range(10, 110), range(90, 190)], vec![range(20, 120), range(80, 180)]]);
    let tree = papers_tree(&policy);
    let top: Vec<_> =
        tree.edges(&tree.root()).map(|(label, node)| (label.low, label.high, node.in_play)).collect();
    assert_eq!(top, [(10, 19, vec![0]), (20, 110, vec![0, 1]), (111, 120, vec![1])]);
    assert_eq!(tree.leaves(), 5);
}

#[test]
fn nested_rules_reach_f() {
    for (n, d) in (1..8u128).flat_map(|n| (1..5).map(move |d| (n, d))) {
        let policy = policy(&vec![999; d], (1..=n).map(|i| vec![range(i, 2 * n - i); d]));
        assert_eq!(f(&n.into(), d), papers_tree(&policy).leaves().into());
        let gate = Gate::new(&policy);
        assert_eq!(gate.bounds().g, f(&(n + 1).into(), d));
        assert_eq!(gate.bounds().g, gate.leaves().unwrap().into());
    }
}

#[test]
fn averages_are_no_bound_but_the_gate_is() {
    let nested = (1..=40).map(|i| vec![range(0, 999), range(i, 100 - i)]);
    let singletons = (1..=60).map(|i| vec![range(2 * i, 2 * i), range(0, 999)]);
    let policy = policy(&[999, 999], nested.chain(singletons));
    let gate = Gate::new(&policy);
    let metrics = gate.metrics();
    assert_eq!((metrics.allprob, metrics.oneprob, metrics.fieldwidth), (50.0, 30.0, 0));
    let (allprob, oneprob) = (Percent::new(50.0).unwrap(), Percent::new(30.0).unwrap());
    let by_averages = Shape { rules: 100, fields: 2, allprob, oneprob, narrow: Vec::new() }.g().unwrap();
    assert_eq!((by_averages, papers_tree(&policy).leaves()), (9111u32.into(), 9679));
    let with_default = Tree::new(&policy, gate.order(), Unmatched::Default).leaves();
    assert_eq!((gate.bounds().g.clone(), with_default), (9801u32.into(), 9801));
}

#[test]
fn counts_are_exact_and_bounds_hold_on_random_policies() {
    let mut random = Rng::with_seed(2);
    let mut swept = 0;
    for _ in 0..2500 {
        let policy = random_policy(&mut random);
        let gate = Gate::new(&policy);
        let everything = || (0..policy.rules.len()).collect();
        let [whole, cut] = [false, true].map(|cut| brute_force(&policy, &gate.order(), everything(), cut));
        let bounds = gate.bounds();
        assert_eq!(u128::from(Tree::new(&policy, gate.order(), Unmatched::Default).leaves()), whole);
        assert_eq!(gate.leaves(), Some(cut), "{policy:?}");
        assert!(bounds.g >= whole.into() && bounds.g <= bounds.f && bounds.f <= bounds.old, "{policy:?}");
        assert_eq!(gate.sweep(cut - 1), None);
        if let Some(bound) = gate.sweep(2 * cut) {
            assert!((cut..=2 * cut).contains(&bound) && bounds.g >= bound.into());
            swept += usize::from(bounds.g > bound.into());
        }
    }
    assert!(swept > 500, "the sweep improved on g only {swept} times");
}

#[test]
fn a_subset_is_gated_as_a_policy_of_its_own() {
    let mut random = Rng::with_seed(3);
    for _ in 0..200 {
        let whole = random_policy(&mut random);
        let part = Policy { rules: whole.rules.iter().step_by(2).cloned().collect(), ..whole.clone() };
        let (subset, alone) = (Gate::of_rules(&whole, (0..whole.rules.len()).step_by(2)), Gate::new(&part));
        assert_eq!((subset.bounds(), subset.leaves()), (alone.bounds(), alone.leaves()));
    }
}

#[test]
fn an_exploding_policy_is_given_up_and_keeps_a_bound() {
    let nested = |d| policy(&vec![u128::MAX; d], (1..=2000).map(|i| vec![range(i, u128::MAX - i); d]));
    // The second passes the range of the floating-point table.
    for d in [8, 200] {
        let policy = nested(d);
        let gate = Gate::new(&policy);
        assert_eq!(gate.bounds().g, f(&2001u32.into(), d));
        assert_eq!(gate.sweep(1 << 40), None);
    }
}
