//! Small random policies, and what they mean by a linear scan.

use std::collections::BTreeSet;

use fastrand::Rng;
use inplay_diagram::analysis::{Label, Meaning, Owner, Packet, View};
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

#[derive(Clone)]
pub struct Case {
    pub owners: usize,
    classes: Vec<Policy<Label>>,
    real: Vec<Predicate>,
}

impl Case {
    /// One or two classes. An owner may have several rules in each, or none.
    pub fn random(random: &mut Rng, most_owners: usize) -> Self {
        let fields: Vec<_> = (0..random.usize(1..=3)).map(|_| Domain { max: random.u128(1..6) }).collect();
        let meanings = random.u32(2..=3);
        let mut case = Self::empty(fields, Meaning(random.u32(0..meanings)));
        case.owners = random.usize(0..=most_owners);
        if random.bool() {
            case.real = (0..3).map(|_| case.predicate(random)).collect();
        }
        if random.u8(0..4) == 0 {
            case.classes.push(case.classes[0].clone());
        }
        for class in 0..case.classes.len() {
            let mut rules = Vec::new();
            for owner in 0..case.owners {
                let decision = Label { owner: Some(Owner(owner)), meaning: Meaning(random.u32(0..meanings)) };
                for _ in 0..[0, 2, 1, 1, 1, 1, 1, 1][random.usize(0..8)] {
                    rules.push(Rule { predicate: case.predicate(random), decision });
                }
            }
            random.shuffle(&mut rules);
            case.classes[class].rules = rules;
        }
        case
    }

    /// Set cover, with a few rules that contradict: the kind of policy that misleads greedy removal.
    pub fn covering(random: &mut Rng) -> Self {
        let mut case = Self::empty(vec![Domain { max: 11 }], Meaning(0));
        case.owners = 11;
        for owner in 0..case.owners {
            let values: Set = (0..random.u8(2..7)).map(|_| Interval::point(random.u128(0..12))).collect();
            let decision =
                Label { owner: Some(Owner(owner)), meaning: Meaning((random.u8(0..8) > 0).into()) };
            let predicate = Predicate::default().and(FieldId(0), values).unwrap();
            case.classes[0].rules.push(Rule { predicate, decision });
        }
        case
    }

    /// Narrow rules ahead of a few wide ones that can stand in for each other, as in real rule sets.
    pub fn layered(random: &mut Rng) -> Self {
        let mut case = Self::empty(vec![Domain { max: 8 }], Meaning(0));
        case.owners = 12;
        for owner in 0..case.owners {
            let at = owner as u128;
            let values = if at < 7 {
                Interval::point(at + 1)
            } else {
                Interval::new(random.u128(0..4), random.u128(4..9))
            };
            let decision = Label { owner: Some(Owner(owner)), meaning: Meaning(random.u32(0..3)) };
            let predicate = Predicate::default().and(FieldId(0), values.into()).unwrap();
            case.classes[0].rules.push(Rule { predicate, decision });
        }
        case
    }

    /// Rules on long lists that differ in few values, or hold nearly all values between them.
    fn listed(random: &mut Rng) -> Self {
        let mut case = Self::empty(vec![Domain { max: 599 }, Domain { max: 1 }], Meaning(0));
        for _ in 0..6 {
            let (parity, gap) = (random.u128(..2), random.u128(500..700));
            let values = (0..600).filter(|value| value % 2 == parity && *value != gap);
            let other = random.bool().then(|| (1, Interval::point(random.u128(..2)).into()));
            let list = (random.u8(..5) > 0).then(|| (0, values.map(Interval::point).collect()));
            case.push(Meaning(random.u32(..2)), list.into_iter().chain(other));
        }
        case
    }

    /// Adds a rule, of an owner of its own, to the first class.
    fn push(&mut self, meaning: Meaning, conditions: impl IntoIterator<Item = (usize, Set)>) {
        let and = |all: Predicate, (field, set)| all.and(FieldId(field), set).unwrap();
        let predicate = conditions.into_iter().fold(Predicate::default(), and);
        let decision = Label { owner: Some(Owner(self.owners)), meaning };
        self.classes[0].rules.push(Rule { predicate, decision });
        self.owners += 1;
    }

    /// Mostly a small case, and for some seeds one with long lists.
    pub fn of_seed(seed: u64, random: &mut Rng, most_owners: usize) -> Self {
        if seed % 50 == 1 { Self::listed(random) } else { Self::random(random, most_owners) }
    }

    fn empty(fields: Vec<Domain>, meaning: Meaning) -> Self {
        let policy = Policy { fields, rules: Vec::new(), default: Label { owner: None, meaning } };
        Self { owners: 0, classes: vec![policy], real: vec![Predicate::default()] }
    }

    pub fn predicate(&self, random: &mut Rng) -> Predicate {
        let mut predicate = Predicate::default();
        for (field, domain) in self.classes[0].fields.iter().enumerate() {
            let pieces = [0, 1, 1, 1, 2][random.usize(0..5)];
            let piece = |_| {
                let low = random.u128(0..=domain.max);
                Interval::new(low, domain.max.min(low + random.u128(0..3)))
            };
            if pieces > 0 {
                predicate = predicate.and(FieldId(field), (0..pieces).map(piece).collect()).unwrap();
            }
        }
        predicate
    }

    /// The first class alone, with an owner for each rule.
    pub fn one_rule_each(mut self) -> Self {
        self.classes.truncate(1);
        self.owners = self.classes[0].rules.len();
        for (at, rule) in self.classes[0].rules.iter_mut().enumerate() {
            rule.decision.owner = Some(Owner(at));
        }
        self
    }

    pub fn edited(&self, random: &mut Rng) -> Self {
        let mut edited = self.clone();
        let policy = &mut edited.classes[0];
        for _ in 0..random.u8(1..4) {
            let (count, meaning) = (policy.rules.len(), Meaning(random.u32(0..2)));
            match random.u8(0..10) {
                0 => policy.default.meaning = meaning,
                1 => random.shuffle(&mut policy.rules),
                2..4 if count > 0 => policy.rules.swap(random.usize(0..count), random.usize(0..count)),
                4..6 if count > 0 => drop(policy.rules.remove(random.usize(0..count))),
                6 if count > 0 => policy.rules[random.usize(0..count)].predicate = self.predicate(random),
                _ => {
                    let rule =
                        Rule { predicate: self.predicate(random), decision: Label { owner: None, meaning } };
                    policy.rules.insert(random.usize(0..=count), rule);
                }
            }
        }
        edited
    }

    pub fn views(&self) -> Vec<View<'_>> {
        self.classes.iter().map(|policy| View::new(policy, &self.real, |label| *label)).collect()
    }

    pub fn is_real(&self, packet: &[u128]) -> bool {
        self.real.iter().any(|real| real.matches(packet))
    }

    /// Every real packet, with its view.
    pub fn packets(&self) -> impl Iterator<Item = (usize, Packet)> {
        let mut packets = vec![Vec::new()];
        for domain in &self.classes[0].fields {
            let longer = |packet: Packet| (0..=domain.max).map(move |value| [&packet[..], &[value]].concat());
            packets = packets.into_iter().flat_map(longer).collect();
        }
        packets.retain(|packet| self.is_real(packet));
        (0..self.classes.len())
            .flat_map(move |view| packets.clone().into_iter().map(move |packet| (view, packet)))
    }

    fn matching(&self, view: usize, packet: &[u128]) -> impl Iterator<Item = Label> {
        let policy = &self.classes[view];
        let rules = policy.rules.iter().filter(|rule| rule.predicate.matches(packet));
        rules.map(|rule| rule.decision).chain([policy.default])
    }

    pub fn matches(&self, owner: Owner, view: usize, packet: &[u128]) -> bool {
        self.matching(view, packet).any(|label| label.owner == Some(owner))
    }

    pub fn winner(&self, view: usize, packet: &[u128], kept: impl Fn(Owner) -> bool) -> Label {
        self.matching(view, packet).find(|label| label.owner.is_none_or(&kept)).unwrap()
    }

    /// Tells whether a subset of the owners, one bit for each, means what all of them do.
    pub fn equivalence(&self) -> impl Fn(u32) -> bool {
        let bit = |label: Label| (1u32 << label.owner.map_or(31, |owner| owner.0), label.meaning);
        let leaves: BTreeSet<Vec<_>> =
            self.packets().map(|(view, packet)| self.matching(view, &packet).map(bit).collect()).collect();
        let leaves = Vec::from_iter(leaves);
        move |subset| {
            leaves
                .iter()
                .all(|leaf| leaf.iter().find(|rule| rule.0 & (subset | 1 << 31) != 0).unwrap().1 == leaf[0].1)
        }
    }
}
