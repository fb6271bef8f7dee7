//! What is kept and for how long. The guard's model test has the rest.

use inplay_config::language::Files;
use inplay_config::settings::Settings;

use super::*;
use crate::service::inputs::{Draft, MarkedSettings};
use crate::service::revision::Mark;

const SERVICE: &str = "inplay.toml";

fn written(origin: &str, policy: &str) -> Inputs {
    let settings = Settings { policy: "policy".into(), ..Settings::default() };
    let settings = MarkedSettings(settings, Mark { path: origin.into(), digest: Digest::of("") });
    let draft =
        Draft::read(origin.as_ref(), settings, Files::replay([("policy", policy)].into_iter().collect()));
    Inputs::clone(&draft.unwrap().inputs)
}

fn inputs(origin: &str, port: usize) -> Inputs {
    written(origin, &format!("default drop\naccept proto tcp dport {port}"))
}

fn confirmed(loads: impl IntoIterator<Item = (&'static str, usize)>) -> Ledger {
    let mut ledger = Ledger::default();
    loads
        .into_iter()
        .for_each(|(origin, port)| ledger.promote(Record::new(&inputs(origin, port), LoadStamp::default())));
    ledger
}

#[test]
fn rollback_walks_back_through_what_is_kept_and_skips_repeats() {
    let mut ledger = confirmed([1, 2, 3, 4, 5, 6, 6].map(|port| (SERVICE, port)));
    for port in [5, 4, 3, 2] {
        assert_eq!(ledger.before_last().unwrap().revision, inputs(SERVICE, port).revision);
        ledger.step_back(&inputs(SERVICE, port + 1), &inputs(SERVICE, port));
    }
    assert_eq!(ledger.before_last(), None);
    assert!(
        ledger.barred_in(&inputs(SERVICE, 6)).is_some() && ledger.barred_in(&inputs(SERVICE, 2)).is_none()
    );
}

#[test]
fn policies_tried_by_hand_do_not_displace_the_services() {
    let mut ledger =
        confirmed([(SERVICE, 1), (SERVICE, 2)].into_iter().chain((3..23).map(|port| ("by hand", port))));
    assert_eq!(ledger.last_good(SERVICE.as_ref()).unwrap().revision, inputs(SERVICE, 2).revision);
    assert_eq!(ledger.revisions().count(), 2 + HISTORY);
    ledger.promote(Record::new(&inputs(SERVICE, 2), LoadStamp::default()));
    assert_eq!(ledger.before_last().unwrap().revision, inputs(SERVICE, 1).revision);
}

#[test]
fn no_number_of_later_reverts_lifts_a_bar() {
    let (mut ledger, good) = (confirmed([(SERVICE, 1)]), inputs(SERVICE, 1));
    (2..1500).for_each(|port| ledger.announce_trial(&inputs(SERVICE, port), Some(&good)));
    assert!(ledger.barred_in(&inputs(SERVICE, 2)).is_some());
}

#[test]
fn a_reverted_change_that_packets_cannot_feel_is_barred_to_the_byte() {
    let (good, logging) =
        (written(SERVICE, "default accept\ndrop"), written(SERVICE, "default accept\ndrop log"));
    let mut ledger = Ledger::default();
    ledger.promote(Record::new(&good, LoadStamp::default()));
    ledger.announce_trial(&logging, Some(&good));
    assert_eq!([&good, &logging].map(|it| ledger.barred_in(it)), [None, Some("policy".into())]);
}
