//! The analyses against brute force: every packet, and every subset of the rules, of small seeded policies.

mod case;
mod large;

use std::collections::BTreeSet;

use case::Case;
use inplay_diagram::analysis::{
    Comparison, Effort, Meaning, Owner, Side, Standing, conflicts, minimize, standing,
};

#[test]
fn a_search_finds_a_packet_exactly_when_there_is_one() {
    let mut outcomes = [0; 2];
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let case = Case::of_seed(seed, &mut random, if seed % 10 == 0 { 80 } else { 8 });
        let (region, sought) = (case.predicate(&mut random), Meaning(random.u32(0..2)));
        let shows =
            |packet: &[u128]| region.matches(packet) && case.winner(0, packet, |_| true).meaning == sought;
        let found = case.views()[0].find(&region, |meaning| meaning == sought, &Effort::unlimited()).unwrap();
        let exists = case.packets().any(|(view, packet)| view == 0 && shows(&packet));
        assert_eq!(found.is_some(), exists, "seed {seed}");
        assert!(found.is_none_or(|packet| shows(&packet) && case.is_real(&packet)), "seed {seed}");
        outcomes[usize::from(exists)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}

#[test]
fn each_rule_has_the_standing_that_brute_force_gives_it() {
    let mut seen = [0; 5];
    for seed in 0..2000 {
        let case =
            Case::of_seed(seed, &mut fastrand::Rng::with_seed(seed), if seed % 40 == 0 { 60 } else { 9 });
        let views = case.views();
        let packets: Vec<_> = case.packets().collect();
        for owner in (0..case.owners).map(Owner) {
            let wins = |view, packet: &[u128]| case.winner(view, packet, |_| true).owner == Some(owner);
            let heir = |view, packet: &[u128]| case.winner(view, packet, |other| other != owner);
            let matters = |view, packet: &[u128]| {
                heir(view, packet).meaning != case.winner(view, packet, |_| true).meaning
            };
            let matched: Vec<_> =
                packets.iter().filter(|(view, packet)| case.matches(owner, *view, packet)).collect();
            let won: Vec<_> = matched.iter().filter(|(view, packet)| wins(*view, packet)).collect();
            match standing(&views, owner, &Effort::unlimited()).unwrap() {
                Standing::Needed(shown) => {
                    assert!(matters(shown.view, &shown.packet) && case.is_real(&shown.packet), "seed {seed}");
                    seen[0] += 1;
                }
                Standing::Redundant { witness, heirs } => {
                    assert!(won.contains(&&&(witness.view, witness.packet)), "seed {seed}");
                    assert!(!won.iter().any(|(view, packet)| matters(*view, packet)), "seed {seed}");
                    let all: BTreeSet<_> =
                        won.iter().map(|(view, packet)| heir(*view, packet).owner).collect();
                    assert_eq!(heirs.len(), all.len().min(8), "seed {seed}");
                    assert!(heirs.iter().all(|heir| all.contains(heir)), "seed {seed}");
                    seen[1] += 1;
                }
                Standing::Shadowed { witness, by } => {
                    assert!(
                        won.is_empty() && matched.contains(&&(witness.view, witness.packet)),
                        "seed {seed}"
                    );
                    let hidden_without = |spared: Option<Owner>| {
                        let kept = |other| other == owner || (by.contains(&other) && Some(other) != spared);
                        matched
                            .iter()
                            .all(|(view, packet)| case.winner(*view, packet, kept).owner != Some(owner))
                    };
                    assert!(hidden_without(None), "seed {seed}");
                    assert!(!by.iter().any(|spared| hidden_without(Some(*spared))), "seed {seed}");
                    seen[2 + usize::from(by.len() > 1)] += 1;
                }
                Standing::Unmatched => {
                    assert!(matched.is_empty(), "seed {seed}");
                    seen[4] += 1;
                }
            }
        }
    }
    assert!(seen.iter().all(|count| *count > 50), "{seen:?}");
}

#[test]
fn conflicts_are_the_partial_overlaps_that_an_earlier_rule_wins() {
    let mut seen = 0;
    for seed in 0..1000 {
        let case = Case::random(&mut fastrand::Rng::with_seed(seed), 7);
        let views = case.views();
        let packets: Vec<_> = case.packets().collect();
        let sticks_out = |a, b| {
            packets
                .iter()
                .any(|(view, packet)| case.matches(a, *view, packet) && !case.matches(b, *view, packet))
        };
        for owner in (0..case.owners).map(Owner) {
            let taken_by = |view, packet: &[u128]| {
                let winner = case.winner(view, packet, |_| true);
                let own = case.winner(view, packet, |other| other == owner);
                winner.owner.filter(|_| own.owner.is_some() && own.meaning != winner.meaning)
            };
            let mut expected: BTreeSet<_> =
                packets.iter().filter_map(|(view, packet)| taken_by(*view, packet)).collect();
            expected.retain(|earlier| sticks_out(*earlier, owner) && sticks_out(owner, *earlier));
            let found = conflicts(&views, owner, |a, b| a != b, usize::MAX, &Effort::unlimited()).unwrap();
            assert!(found.iter().map(|conflict| conflict.earlier).eq(expected), "seed {seed}");
            for conflict in &found {
                assert_eq!(taken_by(conflict.witness.view, &conflict.witness.packet), Some(conflict.earlier));
            }
            seen += found.len();
        }
    }
    assert!(seen > 500, "{seen}");
}

#[test]
fn changes_hold_each_packet_that_differs_once_and_no_other() {
    let mut outcomes = [0; 2];
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let old = Case::of_seed(seed, &mut random, if seed % 20 == 0 { 50 } else { 8 }).one_rule_each();
        let new = old.edited(&mut random).one_rule_each();
        let (old_views, new_views) = (old.views(), new.views());
        let comparison = Comparison::new(&old_views[0], &new_views[0]);
        let changes = comparison.changes(usize::MAX, |_, _| (), &Effort::unlimited()).unwrap();
        let winners = |packet: &[u128]| (old.winner(0, packet, |_| true), new.winner(0, packet, |_| true));
        for (_, packet) in old.packets() {
            let excepts = |(side, owner): &(Side, Owner)| {
                if *side == Side::Old { &old } else { &new }.matches(*owner, 0, &packet)
            };
            let holding = changes
                .iter()
                .filter(|change| change.region.matches(&packet) && !change.except.iter().any(excepts));
            let found: Vec<_> = holding.map(|change| (change.old, change.new)).collect();
            let expected = Some(winners(&packet)).filter(|(old, new)| old.meaning != new.meaning);
            assert_eq!(found, expected.as_slice(), "seed {seed}, packet {packet:?}");
        }
        for change in &changes {
            assert!(old.is_real(&change.packet) && change.region.matches(&change.packet), "seed {seed}");
            assert_eq!(winners(&change.packet), (change.old, change.new), "seed {seed}");
        }
        let first = comparison.changes(1, |_, _| (), &Effort::unlimited()).unwrap();
        assert_eq!(first, changes[..changes.len().min(1)], "seed {seed}");
        outcomes[usize::from(changes.is_empty())] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}

#[test]
fn minimize_finds_the_true_optimum_also_where_greedy_removal_does_not() {
    let mut greedy_missed = 0;
    for seed in 0..6000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let case = match seed % 3 {
            0 => Case::random(&mut random, 11),
            1 => Case::covering(&mut random),
            _ => Case::layered(&mut random),
        };
        let is_equivalent = case.equivalence();
        let subsets = (0..1u32 << case.owners).filter(|subset| is_equivalent(*subset));
        let optimum = subsets.map(u32::count_ones).min().unwrap() as usize;

        let found = minimize(&case.views(), case.owners, |_| (), &Effort::unlimited());
        assert!(is_equivalent(subset(&found.kept)), "seed {seed}");
        assert_eq!((found.rules(), found.lower_bound), (optimum, optimum), "seed {seed}");

        let cut_short = minimize(&case.views(), case.owners, |_| (), &Effort::steps(random.u64(0..2000)));
        assert!(is_equivalent(subset(&cut_short.kept)) && cut_short.lower_bound <= optimum, "seed {seed}");

        let mut greedy = (1 << case.owners) - 1;
        let smaller =
            |from: u32| (0..case.owners).rev().map(move |at| from & !(1 << at)).filter(move |to| *to != from);
        while let Some(next) = smaller(greedy).find(|subset| is_equivalent(*subset)) {
            greedy = next;
        }
        greedy_missed += usize::from(greedy.count_ones() as usize > optimum);
    }
    assert!(greedy_missed > 200, "{greedy_missed}");
}

fn subset(kept: &[bool]) -> u32 {
    kept.iter().rev().fold(0, |subset, kept| subset << 1 | u32::from(*kept))
}
