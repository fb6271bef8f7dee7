//! The packets whose destination conntrack rewrites without asking a rule: replies to SNAT, and ICMP errors
//! about a flow that DNAT has sent on.
//!
//! On the wire they look like packets of the host's own connections. So each may or may not be rewritten, and
//! the import is exact only if the rules decide alike either way. To keep that likely, only the flows that the
//! rules let through and translate are mirrored, and a reply is taken to go back the way its flow came.

use super::Result;
use super::decisions::{Budget, Entry, Lean, List, Outcome, assigned, closed};
use super::narrow::{Site, Space};
use super::path::{Path, alike};
use super::prover::{Prover, regions};
use super::region::{Field, Region, local, nat, state};
use super::ruleset::{Hook, SourceId, Target, Test};
use super::unfold::{Change, DNAT, Doubts, settled};
use super::values::Values;

const SNAT: &str = "NAT gives the replies another destination before the rules see them, and the rules do \
    not treat all replies alike";

/// With more kinds of flow than this, all are mirrored as one.
const MOST_FLOWS: usize = 3000;

/// Packets whose fields may be given these values, because of the rules `sources`.
struct Replies {
    region: Region,
    rewritten: Vec<(Field, Values)>,
    sources: Vec<SourceId>,
    reason: &'static str,
}

impl Path<'_> {
    /// `list`, which is about packets after NAT, for the packets before conntrack has rewritten them.
    pub(super) fn with_replies(&mut self, original: List) -> Result<List> {
        let (space, all, lean) = (self.space, &self.space.all, self.space.lean);
        let mut list = original.clone();
        for Replies { region, rewritten, sources, reason } in self.replies()? {
            let anywhere =
                rewritten.iter().fold(region.clone(), |it, (field, _)| it.with(*field, all[*field].clone()));
            let concerned = space.budget.restrict(&original, &anywhere)?;
            // An entry that is hidden would still count for the side that it favours.
            let prover = Prover::new(&space.impossible);
            let untouched = prover.reached(space.budget.restrict(&concerned, &region)?);
            let after =
                rewritten.iter().fold(anywhere, |it, (field, values)| it.with(*field, values.clone()));
            let after = prover.reached(space.budget.restrict(&concerned, &after)?);
            let rewritten = |lean| space.budget.restrict(&assigned(&after, &rewritten, all, lean), &region);
            if alike(&untouched, &rewritten(Lean::Accept)?) && alike(&untouched, &rewritten(Lean::Drop)?) {
                continue;
            }
            sources.iter().for_each(|source| self.doubts.may_matter(*source, reason));
            let mut head = settled(rewritten(lean)?, lean);
            head.iter_mut().for_each(|entry| entry.trace = entry.trace.through(&sources[..1]));
            let head = space.budget.before(head, |outcome| outcome == Outcome::Return, &list)?;
            list = closed([head, list].concat());
        }
        Ok(list)
    }

    fn replies(&self) -> Result<Vec<Replies>> {
        let space = self.space;
        let plain =
            (space.all.with(Field::Nat, Values::one(nat::NONE))).with(Field::Untracked, Values::one(0));
        let (mut replies, mut errors) = (None, None);
        if space.asks {
            // Whatever may be a translated flow counts, on whichever side the import errs.
            let space = &Space { lean: Lean::Accept, budget: &Budget::default(), ..space.clone() };
            let mut path = Path { space, doubts: &mut Doubts::default(), ..*self };
            // What is too much work here is done coarsely below.
            if self.follows_replies() {
                replies = path.mirrored(&plain).unwrap_or_default();
            }
            errors = path.errors(&plain).unwrap_or_default();
        }
        let mut all = match replies {
            _ if !self.follows_replies() => Vec::new(),
            Some(replies) => replies,
            None => Vec::from_iter(self.any_reply(&plain)?),
        };
        all.extend(errors.unwrap_or_else(|| Vec::from_iter(self.any_error(&plain))));
        Ok(all)
    }

    fn rewriting(
        &self,
        hosts: Values,
        others: impl IntoIterator<Item = (Field, Values)>,
    ) -> Vec<(Field, Values)> {
        let ports = self.space.all[Field::Dport].clone();
        let own = [(Field::Nat, Values::one(nat::REWRITTEN)), (Field::To, hosts), (Field::Dport, ports)];
        own.into_iter().chain(others).collect()
    }

    fn anywhere(&self) -> [(Field, Values); 2] {
        [Field::Local, Field::Out].map(|field| (field, self.space.all[field].clone()))
    }

    fn targets(&self, sources: &[SourceId]) -> impl Iterator<Item = &Target> {
        sources.iter().flat_map(|source| self.ruleset.translations.get(source)).flatten()
    }

    /// Where on the wire the replies to the SNAT rules `sources` go.
    fn outer(&self, region: &Region, sources: &[SourceId]) -> Option<Region> {
        let (all, own) = (&self.space.all, self.space.host.own.as_ref());
        let given = |target: &Target| if let Target::Snat(to) = target { to.clone() } else { None };
        match self.targets(sources).map(given).collect::<Option<Vec<Values>>>() {
            Some(addresses) => region.only(Field::To, &Values::union_of(&addresses)),
            None if self.targets(sources).any(|target| given(target).is_some()) => Some(region.clone()),
            None if own.is_some() => region.only(Field::To, own?),
            None => region.only(Field::Local, &Values::one(local::OWN).and(&all[Field::Local])),
        }
    }

    /// The replies to each kind of flow that SNAT translates. `None` if there are too many.
    fn mirrored(&mut self, plain: &Region) -> Result<Option<Vec<Replies>>> {
        let (space, all) = (self.space, &self.space.all);
        let opening = all.with(Field::State, Values::one(state::NEW)).with(Field::Ask, Values::one(0));
        let opening = opening.with(Field::Out, space.ways_out());
        let forward = space.budget.restrict(&self.forward(&opening)?, &opening)?;
        let groups = space.host.multicast.or(&space.host.broadcast);
        let mut found = Vec::new();
        for list in self.reaching(Change::FindSnat, &opening)? {
            let Some(translated) = accepted(&list, space)? else { return Ok(None) };
            for (flows, entry) in translated {
                let sources = &entry.trace.sources;
                let mut add = |flow: &Region, hosts: Values, whereabouts| {
                    let hosts = hosts.without(&groups);
                    for region in self.answering(flow, plain).iter().filter(|_| !hosts.is_empty()) {
                        found.extend(self.outer(region, sources).map(|region| {
                            let rewritten = self.rewriting(hosts.clone(), Vec::clone(&whereabouts));
                            Replies { region, rewritten, sources: sources.to_vec(), reason: SNAT }
                        }));
                    }
                };
                // The host's own flows are translated too.
                let own = space.host.own.as_ref().unwrap_or(&all[Field::To]);
                add(&flows, flows[Field::From].and(own), space.here().to_vec());
                let passing = space.budget.restrict(&forward, &flows)?;
                let Some(passing) = accepted(&passing, space)? else { return Ok(None) };
                for (flow, _) in passing {
                    let hosts = flow[Field::From].without(&space.host.delivered().unwrap_or_default());
                    let routed = space.links_to(&all[Field::To]).unwrap_or_default().and(&flow[Field::In]);
                    let behind = space.addresses_behind(&routed).unwrap_or_default();
                    for (links, hosts) in
                        [(flow[Field::In].without(&routed), hosts.clone()), (routed, hosts.and(&behind))]
                    {
                        for link in links.spans().iter().flat_map(|(low, high)| *low..=*high) {
                            add(&flow, hosts.clone(), space.away(Values::one(link)).to_vec());
                        }
                    }
                }
                if found.len() > MOST_FLOWS {
                    return Ok(None);
                }
            }
        }
        Ok(Some(found))
    }

    /// The replies and the errors that `flow` draws, as they come in.
    fn answering(&self, flow: &Region, plain: &Region) -> Vec<Region> {
        let space = self.space;
        let mut links = flow[Field::Out].clone();
        if let Some(routed) = space.links_to(&flow[Field::To]) {
            // An interface that has no route is asked about.
            let named = space.links_to(&space.all[Field::To]).unwrap_or_default();
            let asked = if links == space.ways_out() { Values::default() } else { links.without(&named) };
            links = links.and(&routed).or(&asked);
        }
        let Some(arriving) = plain.only(Field::In, &links) else { return Vec::new() };
        let replies = (arriving.with(Field::State, Values::one(state::ESTABLISHED)))
            .with(Field::Proto, flow[Field::Proto].clone())
            .with(Field::From, flow[Field::To].clone())
            .with(Field::Sport, flow[Field::Dport].clone());
        vec![replies, arriving.with(Field::State, Values::one(state::RELATED))]
    }

    /// The errors about each kind of flow that DNAT translates. `None` if there are too many.
    fn errors(&mut self, plain: &Region) -> Result<Option<Vec<Replies>>> {
        let mut found = Vec::new();
        for list in self.reaching(Change::FindDnat, plain)? {
            for entry in list.iter().filter(|entry| entry.outcome == Outcome::Accept) {
                let region = [Field::In, Field::To, Field::Local]
                    .into_iter()
                    .fold(plain.with(Field::State, Values::one(state::RELATED)), |region, field| {
                        region.with(field, entry.region[field].clone())
                    });
                for source in &*entry.trace.sources {
                    for target in self.targets(&[*source]) {
                        let Target::Dnat { to, .. } = target else { continue };
                        let mut rewritten = self.space.translation(to, None);
                        rewritten.push((Field::Dport, self.space.all[Field::Dport].clone()));
                        found.push(Replies {
                            region: region.clone(),
                            rewritten,
                            sources: vec![*source],
                            reason: DNAT,
                        });
                    }
                    if found.len() > MOST_FLOWS {
                        return Ok(None);
                    }
                }
            }
        }
        Ok(Some(found))
    }

    /// All replies to SNAT as one, by the rules that translate alone.
    fn any_reply(&self, plain: &Region) -> Result<Option<Replies>> {
        let (space, all) = (self.space, &self.space.all);
        let (mut links, mut outer, mut inner, mut sources) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for rule in self.ruleset.on_hooks(space.family(), |hook| hook != Hook::Outbound) {
            let Target::Snat(to) = &rule.target else { continue };
            let to = to.as_ref().or(space.host.own.as_ref()).unwrap_or(&all[Field::To]);
            // A reply comes in where its flow went out. Tests left out here only make the region wider.
            let mirrored = |test: &Test| match test {
                Test::Out(items) => Some(Test::In(items.clone())),
                Test::Is(Field::From, _) | Test::Family(_) => Some(test.clone()),
                _ => None,
            };
            let mirror = |test: &Test| match test {
                Test::Not(inner) => mirrored(inner).map(|test| test.negated_if(true)),
                _ => mirrored(test),
            };
            let tests: Vec<Test> = rule.tests.iter().filter_map(mirror).collect();
            for piece in
                space.matching(all, &tests, Site { hook: Hook::Prerouting, position: 0, nat: false })?
            {
                links.push(piece.region[Field::In].clone());
                inner.push(piece.region[Field::From].clone());
                outer.push(to.clone());
                sources.push(rule.source);
            }
        }
        if sources.is_empty() {
            return Ok(None);
        }
        let rewritten = self.rewriting(Values::union_of(&inner), self.anywhere());
        Ok((plain.except(Field::State, &state::unknown()))
            .and_then(|region| region.only(Field::In, &Values::union_of(&links)))
            .and_then(|region| region.only(Field::To, &Values::union_of(&outer)))
            .map(|region| Replies { region, rewritten, sources, reason: SNAT }))
    }

    fn any_error(&self, plain: &Region) -> Option<Replies> {
        let rules = self.ruleset.on_hooks(self.space.family(), |hook| hook != Hook::Outbound).into_iter();
        let sources = Vec::from_iter(
            rules.filter(|rule| matches!(rule.target, Target::Dnat { .. })).map(|rule| rule.source),
        );
        let region =
            plain.only(Field::State, &Values::one(state::RELATED)).filter(|_| !sources.is_empty())?;
        let rewritten = self.rewriting(self.space.all[Field::To].clone(), self.anywhere());
        Some(Replies { region, rewritten, sources, reason: DNAT })
    }
}

/// The packets that `list` accepts, as regions with their entries. `None` if that takes too many.
fn accepted<'a>(list: &'a List, space: &Space) -> Result<Option<Vec<(Region, &'a Entry)>>> {
    let mut found = Vec::new();
    for (at, entry) in list.iter().enumerate().filter(|(_, entry)| entry.outcome == Outcome::Accept) {
        let refused = Vec::from_iter(list[..at].iter().filter(|it| it.outcome != Outcome::Accept).cloned());
        let Some(left) = space.budget.subtract(&entry.region, regions(&refused), MOST_FLOWS)? else {
            return Ok(None);
        };
        found.extend(left.into_iter().map(|region| (region, entry)));
        if found.len() > MOST_FLOWS || at > MOST_FLOWS {
            return Ok(None);
        }
    }
    Ok(Some(found))
}
