//! A policy made ready for questions: its views, what its rules mean, and its packets as text.

use std::fmt::{self, Display, Formatter};
use std::sync::OnceLock;

use inplay_common::decision::Decision;
use inplay_common::field::Class;
use inplay_config::language::{Action, Addition, Clause, Policy, Rate};
use inplay_diagram::analysis::{Label, Meaning, Owner, Packet, View};
use inplay_diagram::{FieldId, Predicate};
use rustc_hash::FxHashMap;

use super::packets;
use crate::explain;
use crate::lower::{Lowered, Questions, RuleId};

/// How many of [`Class::ALL`], from the first, are whole packets and first fragments.
pub(super) const WHOLE: usize = 2;

/// What a rule does to the packets that it wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Treatment<'a> {
    pub action: &'a Action,
    pub log: bool,
    pub limit: Option<Rate>,
    add: Option<&'a Addition>,
    /// Its `over`. Which packets reach such a rule decides what it does with later ones, so no other rule means the
    /// same. A packet that reaches it is won by it under some answer, and so counts though it usually goes on.
    over: Option<(FieldId, Rate)>,
    /// The rule whose allowance the packets use up, where that counts.
    allowance: Option<Owner>,
}

impl Display for Treatment<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}", self.action)?;
        self.over.iter().try_for_each(|(_, rate)| write!(f, " over {rate}"))?;
        self.limit.iter().try_for_each(|rate| write!(f, " limit {rate}"))?;
        self.add.iter().try_for_each(|addition| write!(f, " {addition}"))?;
        f.write_str(if self.log { " log" } else { "" })
    }
}

/// Whether two rules with the same `limit` mean the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Limits {
    /// No: each has its own allowance, so one cannot take over the other's packets.
    Separate,
    /// Yes, as they must between two policies.
    ByValue,
}

/// A number for each treatment.
pub(super) struct Meanings<'a> {
    limits: Limits,
    numbers: FxHashMap<Treatment<'a>, Meaning>,
    treatments: Vec<Treatment<'a>>,
}

impl<'a> Meanings<'a> {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, numbers: FxHashMap::default(), treatments: Vec::new() }
    }

    pub(super) fn treatment(&self, meaning: Meaning) -> Treatment<'a> {
        self.treatments[meaning.0 as usize]
    }

    fn label(&mut self, policy: &'a Policy, lowered: &Lowered, decision: Decision) -> Label {
        let (action, log) = (&policy.default, decision.logs());
        let mut treatment = Treatment { action, log, limit: None, add: None, over: None, allowance: None };
        let mut owner = None;
        if let RuleId::Rule(at) = lowered.rule(decision) {
            let rule = &policy.rules[at];
            owner = Some(Owner(at));
            treatment.action = &rule.action;
            treatment.limit = rule.limit.filter(|_| decision.is_limited());
            treatment.add = rule.add.as_deref().filter(|_| decision.adds());
            treatment.over =
                lowered.questions.over_of(at).zip(rule.over()).filter(|_| !decision.is_lenient());
            treatment.allowance =
                owner.filter(|_| treatment.limit.is_some() && self.limits == Limits::Separate);
        }
        let meaning = *self.numbers.entry(treatment).or_insert_with(|| {
            self.treatments.push(treatment);
            Meaning(self.treatments.len() as u32 - 1)
        });
        Label { owner, meaning }
    }
}

/// The real packets of each class.
pub(super) struct Space<'a> {
    lowered: &'a Lowered,
    real: [OnceLock<Vec<Predicate>>; Class::ALL.len()],
}

impl<'a> Space<'a> {
    /// For `lowered`, and any policy over the same fields.
    pub(super) fn new(lowered: &'a Lowered) -> Self {
        Self { lowered, real: Default::default() }
    }

    fn real(&self, class: Class) -> &[Predicate] {
        self.real[class.index()].get_or_init(|| packets::real(class, self.lowered))
    }

    /// A view for each of the first `classes` of [`Class::ALL`]. Owners are positions in [`Policy::rules`].
    pub(super) fn views<'s, 'p>(
        &'s self,
        policy: &'p Policy,
        lowered: &'s Lowered,
        classes: usize,
        meanings: &mut Meanings<'p>,
    ) -> Vec<View<'s>> {
        let view = |class: &Class| {
            let label = |decision: &Decision| meanings.label(policy, lowered, *decision);
            View::new(lowered.class(*class), self.real(*class), label)
        };
        Class::ALL[..classes].iter().map(view).collect()
    }

    /// `packet`, or a more ordinary one that also `shows` the finding, as `resolve` reads it.
    pub(super) fn example(&self, class: Class, packet: Packet, shows: impl Fn(&[u128]) -> bool) -> String {
        self.text(class, &self.ordinary(class, packet, shows), &self.lowered.questions)
    }

    pub(super) fn ordinary(
        &self,
        class: Class,
        mut packet: Packet,
        shows: impl Fn(&[u128]) -> bool,
    ) -> Packet {
        let is_real = |packet: &[u128]| self.real(class).iter().any(|real| real.matches(packet));
        packets::make_ordinary(&mut packet, class.family, |packet| is_real(packet) && shows(packet));
        packet
    }

    /// `packet` as `resolve` reads it for the policy that has `questions`.
    pub(super) fn text(&self, class: Class, packet: &[u128], questions: &Questions) -> String {
        explain::Packet::from_fields(class, packet, &self.lowered.interfaces)
            .answering(packet, questions)
            .to_string()
    }
}

/// How many of [`Class::ALL`] have to be searched. If no rule can tell a later fragment from a whole packet,
/// as in a routing table, the whole packets answer for both.
pub(super) fn classes<'a>(policies: impl IntoIterator<Item = &'a Policy>) -> usize {
    use Clause::{Dscp, Family, From, FromLive, In, Mac, Over, To, ToLive, Ttl, Vlan};
    let mut clauses = policies.into_iter().flat_map(|policy| &policy.rules).flat_map(|rule| &rule.clauses);
    let is_blind = |clause| {
        matches!(clause, &(In(_) | Vlan(_) | Mac(_) | Family(_) | From(_) | To(_) | Ttl(_) | Dscp(_)))
            || matches!(clause, &(FromLive(_) | ToLive(_) | Over(_)))
            || matches!(clause, &(Clause::ToHost { .. } | Clause::Out(_) | Clause::OutNone | Clause::Cast(_)))
    };
    if clauses.all(is_blind) { WHOLE } else { Class::ALL.len() }
}

/// Whether their author had fragments in mind. Otherwise a statement is about whole packets and first fragments.
pub(super) fn mention_fragments(clauses: &[Clause]) -> bool {
    clauses.iter().any(|clause| matches!(clause, Clause::Fragment(_)))
}
