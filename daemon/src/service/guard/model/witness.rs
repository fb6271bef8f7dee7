//! The model: someone who sees the commands and what the kernel runs, and remembers what must not return.
//! They know nothing of files, digests or the ledger.

use std::collections::BTreeSet;

use super::world::Effect;

/// Rules on an interface, or one list under those.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Culprit {
    rules: u8,
    interface: u8,
    list: Option<(usize, u8)>,
}

fn culprits_in(Effect { rules, interface, lists }: Effect) -> [Culprit; 3] {
    [None, Some((0, lists[0])), Some((1, lists[1]))].map(|list| Culprit { rules, interface, list })
}

/// What a revert returns to. A list is unknown if the witness cannot tell whether it was taken.
#[derive(Clone, Copy, Debug)]
pub(super) struct Before {
    rules: u8,
    interface: u8,
    pub lists: [Option<u8>; 2],
}

impl From<Effect> for Before {
    fn from(Effect { rules, interface, lists }: Effect) -> Self {
        Self { rules, interface, lists: lists.map(Some) }
    }
}

impl Before {
    pub(super) fn is_back(&self, effect: Effect) -> bool {
        self.has_rules_of(effect)
            && (0..2).all(|at| self.lists[at].is_none_or(|list| list == effect.lists[at]))
    }

    fn has_rules_of(&self, effect: Effect) -> bool {
        (self.rules, self.interface) == (effect.rules, effect.interface)
    }
}

/// What is to blame if `effect` is given up for `before`.
pub(super) fn blame(effect: Effect, before: Option<Before>) -> Vec<Culprit> {
    let [rules, lists @ ..] = culprits_in(effect);
    match before.filter(|before| before.has_rules_of(effect)) {
        None => vec![rules],
        Some(before) => {
            let is_changed = |at: &usize| before.lists[*at].is_some_and(|list| list != effect.lists[*at]);
            (0..2).filter(is_changed).map(|at| lists[at]).collect()
        }
    }
}

#[derive(Default)]
pub(super) struct Witness {
    /// Reverted or unconfirmed, and not asked for since.
    pub forbidden: BTreeSet<Culprit>,
    /// Rolled back, while the status says that the disk has not heard of it. A kill loses these.
    pub unrecorded: BTreeSet<Culprit>,
    /// Whatever has ever come under suspicion. All else must load.
    rules: BTreeSet<u8>,
    interfaces: BTreeSet<u8>,
    lists: BTreeSet<(usize, u8)>,
    /// Lists that a load with other rules has carried along.
    carried: BTreeSet<(usize, u8)>,
}

impl Witness {
    pub(super) fn allows(&self, effect: Effect) -> bool {
        culprits_in(effect).iter().all(|it| !self.forbidden.contains(it) && !self.unrecorded.contains(it))
    }

    pub(super) fn hear_asked_for(&mut self, effect: Effect) {
        for culprit in culprits_in(effect) {
            self.forbidden.remove(&culprit);
            self.unrecorded.remove(&culprit);
        }
    }

    /// `effect` is tried in the place of `before`, or given up for it.
    pub(super) fn suspect(&mut self, effect: Effect, before: Option<Before>) {
        let changed = (0..2).filter(|at| before.is_none_or(|it| it.lists[*at] != Some(effect.lists[*at])));
        let changed: Vec<_> = changed.map(|at| (at, effect.lists[at])).collect();
        if before.is_some_and(|before| before.has_rules_of(effect)) {
            self.lists.extend(&changed);
            // The two may differ in their wording alone.
            if before.is_some_and(|before| before.is_back(effect)) {
                self.rules.insert(effect.rules);
                self.interfaces.insert(effect.interface);
            }
        } else {
            self.carried.extend(changed);
            self.rules.insert(effect.rules);
            self.interfaces
                .extend(Some(effect.interface).filter(|new| before.is_none_or(|it| it.interface != *new)));
        }
    }

    pub(super) fn trusts_list(&self, at: usize, list: u8) -> bool {
        !self.lists.contains(&(at, list))
    }

    pub(super) fn trusts(&self, effect: Effect) -> bool {
        !self.rules.contains(&effect.rules)
            && !self.interfaces.contains(&effect.interface)
            && (0..2).all(|at| self.trusts_list(at, effect.lists[at]))
    }

    pub(super) fn has_carried_list(&self, effect: Effect) -> bool {
        (0..2).any(|at| self.carried.contains(&(at, effect.lists[at])))
    }
}
