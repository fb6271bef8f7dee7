//! State agrees with conntrack: random conversations get the same verdicts from both, but for the
//! differences that `docs/packets.md` lists.

mod conversation;
mod differences;
mod judges;
mod tcp;

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use conversation::{Conversation, Side};
use differences::{Difference, was_held_up};
use fastrand::Rng;
use judges::{Judgement, Judges};

/// A short timeout outlasts one pause and not two.
const PAUSE: Duration = Duration::from_millis(2900);

/// The timeouts that are short at each gateway. None is shorter than one that is shorter by default.
const GATEWAYS: [&[&str]; 5] = [
    &[],
    &["tcp_half_open", "udp_one_way"],
    &["tcp_closing", "echo"],
    &["tcp_half_open", "tcp_closing", "udp_one_way", "echo"],
    &["tcp_half_open", "tcp_closing", "tcp_open", "udp_one_way", "udp", "echo"],
];

fn converse(seed: u64) -> Vec<(&'static [&'static str], Conversation)> {
    let mut rng = Rng::with_seed(seed);
    let judges = GATEWAYS.map(Judges::new);
    let mut gateways =
        judges.map(|it| (it, (1..=500).map(|port| Conversation::new(port, rng.fork())).collect::<Vec<_>>()));
    let started = Instant::now();
    // Each gateway has its own part of a round, so that a busy one does not shift the times of the next.
    for turn in 0..5 * GATEWAYS.len() {
        thread::sleep((PAUSE * turn as u32 / GATEWAYS.len() as u32).saturating_sub(started.elapsed()));
        let (judges, conversations) = &mut gateways[turn % GATEWAYS.len()];
        conversations.iter_mut().for_each(|conversation| conversation.talk(judges));
    }
    let each = GATEWAYS.into_iter().zip(gateways);
    each.flat_map(|(short, (_, all))| all.into_iter().map(move |it| (short, it))).collect()
}

#[test]
fn random_conversations_get_the_verdicts_of_conntrack() {
    let (mut agreed, mut differences, mut unexplained) = ([0; 2], BTreeMap::new(), String::new());
    for (short, conversation) in converse(11) {
        for event in conversation.events.iter().filter(|it| it.from == Side::Outside && !it.is_disputed()) {
            agreed[usize::from(event.conntrack == Judgement::Accepted)] += 1;
        }
        if !conversation.is_over() || was_held_up(&conversation) {
            continue;
        }
        match Difference::in_last_packet(&conversation) {
            Some(difference) => *differences.entry(difference).or_insert(0) += 1,
            None => unexplained += &format!("short are {short:?}: {conversation}\n"),
        }
    }
    let summary = format!("{agreed:?} refused and accepted by both; differences: {differences:?}");
    println!("{summary}");
    assert!(unexplained.is_empty(), "the last packet of each got two verdicts:\n{unexplained}");
    assert!(agreed[0] > 500 && agreed[1] > 10_000, "{summary}");
    for (difference, count) in differences {
        let row = format!("| {} |", difference.row());
        assert!(include_str!("../../../docs/packets.md").contains(&row), "the manual lacks {row}");
        // The evidence that excuses a dispute could hide a fault, but not one that is common.
        assert!(count < 100 || difference == Difference::PingsThatWeAnswer, "{summary}");
    }
}
