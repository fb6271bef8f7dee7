//! Accounts for every rule that the policy does not show, and states what the import assumes.

use std::collections::BTreeSet;

use super::decisions::{List, Outcome};
use super::emit::Drafts;
use super::interfaces::is_loopback;
use super::narrow::{Site, Space};
use super::path::Routing;
use super::region::Field;
use super::report::{Note, Topic};
use super::ruleset::{Hook, Rule, Ruleset, SourceId, Target, Test};
use super::unfold::Doubts;
use super::{Chain, Mode};
use crate::language::{Clause, Family};

const STATE: &str = "state is taken to agree with conntrack's: ESTABLISHED once a packet of the flow has left \
    by the interface that this one comes in on, NEW for a packet that can open a flow (a bare ACK too), and \
    valid checksums and TCP windows. They differ with asymmetric routes, after a flow times out in only one \
    of them, and for connections that were open before inplay started";

const REVERSE_PATH: &str = "`reverse-path` passes DHCP, neighbour discovery and link-local sources whatever the \
    routes, and does not go by marks";
const RATES: &str = "a rate is a bucket that refills evenly and that the excess does not drain, where `-m recent` \
    counts every attempt in a window";

pub struct Account<'a> {
    pub ruleset: &'a Ruleset,
    pub spaces: &'a [Space<'a>; 2],
    pub routings: &'a [Routing; 2],
    pub lists: &'a [List; 2],
    pub drafts: &'a Drafts,
    pub doubts: &'a Doubts,
}

pub fn family_name(family: Family) -> &'static str {
    if family == Family::V4 { "IPv4" } else { "IPv6" }
}

impl Account<'_> {
    pub fn notes(&self) -> Vec<Note> {
        let mut notes = self.assumptions();
        notes.extend(self.left_behind());
        notes
    }

    fn assumptions(&self) -> Vec<Note> {
        let mut notes = Vec::new();
        let mut note = |topic, text: &str| {
            let note = Note { topic, text: text.to_owned(), places: Vec::new() };
            if !notes.contains(&note) {
                notes.push(note);
            }
        };
        for ((space, routing), list) in self.spaces.iter().zip(self.routings).zip(self.lists) {
            let bases = self.ruleset.bases(space.family());
            if bases.is_empty() {
                let family = family_name(space.family());
                note(
                    Topic::Unfiltered,
                    &format!("the input has no rules for {family}, so the policy accepts all of it"),
                );
                continue;
            }
            match routing {
                Routing::Only(Chain::Input) => note(
                    // If the original would forward, the policy may drop what it accepts.
                    if bases.iter().any(|(_, base)| base.hook == Hook::Forward && base.drops_by_default) {
                        Topic::Chain
                    } else {
                        Topic::Incomplete
                    },
                    "the policy judges every packet as if it were for this host; on a router, use `--from host` or \
                     give --local",
                ),
                Routing::Only(Chain::Forward) => note(
                    Topic::Chain,
                    "the policy judges every packet as if it were to be forwarded, those for this host too; \
                     give --local to have both chains",
                ),
                Routing::Split(_) => note(
                    Topic::Chain,
                    "the input chain judges packets to the addresses in --local, to broadcast, multicast and \
                     link-local ones, and the forward chain judges the rest",
                ),
                Routing::Asked => note(
                    Topic::Chain,
                    "the input chain judges what is `to local`, and the forward chain judges the rest",
                ),
                Routing::Unknown => {}
            }
            let taken = space.hints.taken.borrow();
            if !taken.is_empty() {
                let more = if taken.len() > 8 { " and more" } else { "" };
                let taken = Vec::from_iter(taken.iter().take(8).cloned()).join(", ");
                note(
                    Topic::Incomplete,
                    &format!(
                        "going by the rules, the import takes the addresses of NAT to be here: {taken}{more}; \
                         `--from host` asks the kernel instead"
                    ),
                );
            }
            let hook = if *routing == Routing::Only(Chain::Input) { Hook::Input } else { Hook::Forward };
            let reads_header = |field: &Field| {
                field.is_transport() && list.iter().any(|entry| entry.region[*field] != space.all[*field])
            };
            if !space.is_reassembled(Site { hook, position: 0, nat: false })
                && Field::ALL.iter().any(reads_header)
            {
                note(
                    Topic::Fragments,
                    if space.mode == Mode::Strict {
                        "without conntrack the original judges each fragment alone, and so does the policy; but \
                         an accept rule takes a later IPv6 fragment whatever its protocol"
                    } else {
                        "without conntrack the original matches no port on a later fragment; the policy lets a \
                         datagram through whole if it accepts the first fragment"
                    },
                );
            }
        }
        let drafts = || self.drafts.rules.iter().chain([&self.drafts.default]);
        let clauses = || drafts().flat_map(|draft| &draft.clauses);
        for clause in clauses() {
            match clause {
                Clause::FromLive(live) | Clause::ToLive(live) => note(
                    Topic::Incomplete,
                    &format!(
                        "the live set {0} starts empty: have the tool that fills the original run `inplay set add \
                         {0} ADDRESS --for TIME`. What the original has now is copied, and does not expire",
                        live.sets[0]
                    ),
                ),
                Clause::ReversePath(_) => note(Topic::Chain, REVERSE_PATH),
                _ => {}
            }
        }
        if drafts().any(|draft| draft.limit.is_some()) || clauses().any(|it| matches!(it, Clause::Over(_))) {
            note(Topic::State, RATES);
        }
        if clauses().any(|clause| matches!(clause, Clause::State(_) | Clause::Standing(_))) {
            note(Topic::State, STATE);
        } else if self.spaces[0].mode != Mode::Exact {
            note(Topic::State, "the policy does not use state, and assumes nothing about it");
        }
        if drafts().any(|draft| draft.outcome == Outcome::Reject) {
            note(Topic::Reject, "`reject` sends inplay's own answer, whichever kind the original asked for");
        }
        notes
    }

    fn left_behind(&self) -> Vec<Note> {
        let ruleset = self.ruleset;
        let sources = |rules: Vec<&Rule>| rules.into_iter().map(|rule| rule.source).collect::<BTreeSet<_>>();
        let on = |wanted: &dyn Fn(Hook, &Routing) -> bool| {
            let of = |(space, routing): (&Space, _)| {
                ruleset.on_hooks(space.family(), |hook| wanted(hook, routing))
            };
            sources(self.spaces.iter().zip(self.routings).flat_map(of).collect())
        };
        let is_judged = |hook, routing: &Routing| match (hook, routing) {
            (Hook::Input, Routing::Only(chain)) => *chain == Chain::Input,
            (Hook::Forward | Hook::Postrouting, Routing::Only(chain)) => *chain == Chain::Forward,
            _ => hook != Hook::Outbound,
        };
        let (judged, inbound) = (on(&is_judged), on(&|hook, _| hook != Hook::Outbound));
        let outbound = on(&|hook, _| hook == Hook::Outbound);
        let traces =
            || self.drafts.rules.iter().chain([&self.drafts.default]).flat_map(|draft| &draft.traces);
        // Many rules may share one long list of lines.
        let mut seen = rustc_hash::FxHashSet::default();
        let lists =
            traces().flat_map(|trace| [&trace.sources, &trace.logs]).filter(|it| seen.insert(it.as_ptr()));
        let mut shown = BTreeSet::<SourceId>::new();
        lists.for_each(|list| shown.extend(&**list));
        let logged = traces().any(|trace| !trace.logs.is_empty());

        let mut left: Vec<(Topic, &str, BTreeSet<SourceId>)> = Vec::new();
        for rule in ruleset.chains.iter().flat_map(|chain| &chain.rules) {
            let on_loopback = |test: &Test| matches!(test, Test::In(items) if items.iter().any(is_loopback));
            let is_shown = shown.contains(&rule.source) || self.doubts.has(rule.source);
            let (topic, text) = match &rule.target {
                Target::Snat(_) | Target::Dnat { .. } => {
                    (Topic::Nat, "inplay does no NAT: keep these rules in netfilter")
                }
                _ if !inbound.contains(&rule.source) && outbound.contains(&rule.source) => {
                    (Topic::Outbound, "outbound rules are left behind: inplay filters what comes in")
                }
                _ if rule.tests.iter().any(on_loopback) => {
                    (Topic::Loopback, "loopback rules are left behind: inplay does not filter lo")
                }
                _ if is_shown => continue,
                _ if !judged.contains(&rule.source) && inbound.contains(&rule.source) => {
                    (Topic::Chain, "the rules of the other chain are left behind")
                }
                _ if !judged.contains(&rule.source) => (Topic::Unused, "no hook leads to these rules"),
                Target::Jump(_) | Target::Goto(_) | Target::Return => continue,
                Target::Log => (Topic::Log, "what these rules log, the policy does not"),
                Target::Nothing
                | Target::Effect
                | Target::Mark(_)
                | Target::Write(_)
                | Target::Helper
                | Target::Notrack => (
                    Topic::Effects,
                    "these rules count, mark or alter packets, which only netfilter goes on doing",
                ),
                _ => (
                    Topic::Unused,
                    "these rules need none of their own in the policy: others decide their packets",
                ),
            };
            match left.iter_mut().find(|(_, own, _)| *own == text) {
                Some((_, _, sources)) => drop(sources.insert(rule.source)),
                None => left.push((topic, text, [rule.source].into())),
            }
        }
        if logged {
            left.push((
                Topic::Log,
                "`log` uses inplay's own format and rate, without the original's prefix",
                [].into(),
            ));
        }
        let note = |(topic, text, sources): (_, &str, BTreeSet<SourceId>)| {
            let places = sources.into_iter().map(|source| ruleset.source(source).place.clone()).collect();
            Note { topic, text: text.to_owned(), places }
        };
        left.into_iter().map(note).collect()
    }
}
