use super::*;

const ORIGIN: &str = "inplay.toml";

fn revision(policy: &str, list: &str) -> Revision {
    let mark = |path: &str, text: &str| Mark { path: path.into(), digest: Digest::of(text.as_bytes()) };
    Revision {
        origin: ORIGIN.into(),
        settings: mark(ORIGIN, ""),
        files: vec![mark("policy", policy), mark("list", list)],
    }
}

fn at(seconds: u64) -> Moment {
    Moment { boot: "first".into(), since_boot_ms: seconds * 1000 }
}

fn trial(revision: Revision) -> Trial {
    Trial { revision, generation: GenerationId(2), deadline: at(30), is_first: false }
}

fn on_trial() -> Ledger {
    let mut ledger = Ledger::default();
    ledger.promote(revision("good", "monday"));
    ledger.begin_trial(trial(revision("risky", "monday")));
    ledger
}

fn starts_with(ledger: &Ledger, revision: &Revision) -> bool {
    ledger.barred_in(revision).is_none()
}

#[test]
fn only_confirmation_in_time_makes_a_trial_good() {
    let mut ledger = on_trial();
    assert_eq!(ledger.may_load_unguarded(), Err(Refusal::Unconfirmed));
    assert_eq!(ledger.confirm(&at(30)), Err(Refusal::NothingToConfirm));
    assert_eq!(ledger.last_good(ORIGIN.as_ref()), Some(&revision("good", "monday")));
    assert_eq!(ledger.confirm(&at(29)), Ok(()));
    assert_eq!(ledger.last_good(ORIGIN.as_ref()), Some(&revision("risky", "monday")));
    assert!(starts_with(&ledger, &revision("risky", "monday")));
    assert_eq!(ledger.last_good("other.toml".as_ref()), None);
}

#[test]
fn a_new_list_does_not_bring_back_a_reverted_policy() {
    let mut ledger = on_trial();
    assert_eq!(ledger.step_back(), Ok(Some(revision("good", "monday"))));
    assert!(!starts_with(&ledger, &revision("risky", "tuesday")));
    assert!(starts_with(&ledger, &revision("good", "tuesday")));
    ledger.promote(revision("mended", "tuesday"));
    assert!(!starts_with(&ledger, &revision("risky", "tuesday")));
}

#[test]
fn a_start_resumes_only_a_trial_that_is_wholly_in_force_with_time_left() {
    let [old, new] = [1, 2].map(GenerationId);
    let start = |now: Moment, in_force: &[GenerationId]| on_trial().start(&now, in_force);
    assert_eq!(start(at(10), &[new]), Unfinished::Resume(trial(revision("risky", "monday"))));
    assert_eq!(start(at(30), &[new]), Unfinished::Revert);
    assert_eq!(start(at(10), &[old]), Unfinished::Revert);
    assert_eq!(start(at(10), &[old, new]), Unfinished::Revert);
    assert_eq!(start(Moment { boot: "second".into(), ..at(10) }, &[new]), Unfinished::Revert);

    let mut rebooted = on_trial();
    assert_eq!(rebooted.start(&at(10), &[]), Unfinished::Nothing);
    assert_eq!(rebooted.trial(), None);
    assert!(!starts_with(&rebooted, &revision("risky", "monday")));
}

#[test]
fn a_first_trial_and_its_successors_revert_to_nothing() {
    let mut ledger = Ledger::default();
    ledger.begin_trial(Trial { is_first: true, ..trial(revision("one", "")) });
    ledger.begin_trial(trial(revision("two", "")));
    assert_eq!(ledger.step_back(), Ok(None));
    assert!(!starts_with(&ledger, &revision("one", "")) && !starts_with(&ledger, &revision("two", "")));
    assert!(starts_with(&ledger, &revision("three", "")));
}

#[test]
fn rollback_walks_back_through_what_is_kept_and_skips_repeats() {
    let mut ledger = Ledger::default();
    for policy in ["1", "2", "3", "4", "5", "6", "6"] {
        ledger.promote(revision(policy, ""));
    }
    for policy in ["5", "4", "3", "2"] {
        assert_eq!(ledger.step_back(), Ok(Some(revision(policy, ""))));
    }
    assert_eq!(ledger.step_back(), Err(Refusal::NoEarlier));
    assert!(!starts_with(&ledger, &revision("6", "")) && starts_with(&ledger, &revision("2", "")));
}

#[test]
fn policies_tried_by_hand_do_not_displace_the_services() {
    let mut ledger = Ledger::default();
    ledger.promote(revision("older", ""));
    ledger.promote(revision("good", ""));
    for turn in 0..20 {
        ledger.promote(Revision { origin: "by hand".into(), ..revision(&turn.to_string(), "") });
    }
    assert_eq!(ledger.last_good(ORIGIN.as_ref()), Some(&revision("good", "")));
    assert_eq!(ledger.revisions().count(), 2 + HISTORY);
    ledger.promote(revision("good", ""));
    assert_eq!(ledger.step_back(), Ok(Some(revision("older", ""))));
}

#[test]
fn in_any_history_the_last_good_revision_may_start_and_a_changed_trial_may_not() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut ledger = Ledger::default();
    ledger.promote(revision("0", "0"));
    for _ in 0..5000 {
        let next = revision(&random.u8(..4).to_string(), &random.u8(..4).to_string());
        match random.u8(..5) {
            0 if ledger.may_load_unguarded().is_ok() => ledger.promote(next),
            1 => ledger.begin_trial(trial(next)),
            2 => drop(ledger.confirm(&at(random.u64(..60)))),
            3 => drop(ledger.step_back()),
            _ => drop(ledger.start(&at(0), &[])),
        }
        let good = ledger.last_good(ORIGIN.as_ref()).unwrap();
        assert!(starts_with(&ledger, good));
        assert!(ledger.trial().is_none_or(|it| it.revision == *good || !starts_with(&ledger, &it.revision)));
    }
}
