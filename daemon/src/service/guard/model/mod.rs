//! The guard through random lives: edits, reloads, list jobs, signals, kills, reboots, a full disk and time,
//! with a failure or a crash at any call on the machine.
//!
//! The `witness` judges. Nothing that was reverted is ever in force unguarded unless it was asked for again,
//! a trial ends in time and in what came before it, and what was never under suspicion loads.

mod witness;
mod world;

use std::collections::BTreeMap;
use std::mem::take;
use std::time::Duration;

use fastrand::Rng;
use rayon::prelude::*;
use witness::{Before, Witness, blame};
use world::{Effect, Fault, World};

use super::{Guard, Reload, Result};
use crate::dataplane::GenerationId;

const LIVES: u64 = 400;
const STEPS: usize = 40;
const GUARD_SECONDS: u64 = 60;
const GUARD: Duration = Duration::from_secs(GUARD_SECONDS);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Reload(Reload),
    Confirm,
    Rollback,
    Wait(u64),
    Stop,
    Start(Option<Duration>),
}

#[derive(Clone, Copy)]
struct Trial {
    before: Option<Before>,
    ends_at: u64,
}

struct Life {
    random: Rng,
    guard: Guard<World>,
    is_running: bool,
    /// Whether the disk knew all when the daemon last did something.
    is_recorded: bool,
    witness: Witness,
    trial: Option<Trial>,
    story: Vec<String>,
    /// The situations that have come up.
    seen: Vec<&'static str>,
}

impl Life {
    fn live(seed: u64) -> Vec<&'static str> {
        let mut life = Self {
            random: Rng::with_seed(seed),
            guard: Guard::new(World::default(), Default::default()),
            is_running: false,
            is_recorded: true,
            witness: Witness::default(),
            trial: None,
            story: vec![format!("seed {seed}")],
            seen: Vec::new(),
        };
        for _ in 0..STEPS {
            life.meddle();
            let step = life.choose();
            life.take(step);
        }
        life.seen
    }

    /// What happens without the daemon's knowing.
    fn meddle(&mut self) {
        let (random, world) = (&mut self.random, &mut self.guard.machine);
        let written = &mut world.written;
        for _ in 0..random.u8(..3) {
            match random.u8(..10) {
                0..3 => written.effect.rules = random.u8(..4),
                3 => written.effect.interface = random.u8(..2),
                4..7 => written.effect.lists[random.usize(..2)] = random.u8(..4),
                _ => written.comments[random.usize(..3)] = random.u8(..100),
            }
        }
        written.is_broken = random.u8(..15) == 0;
        world.is_disk_full = random.u8(..if world.is_disk_full { 2 } else { 25 }) == 0;
        let fault = if random.bool() { Fault::Death } else { Fault::Failure };
        world.fault = (random.u8(..6) == 0).then(|| (random.u32(..10), fault));
        match random.u8(..12) {
            0 => self.is_running = false,
            1 => {
                (world.kernel, world.latest, world.boot) = (None, GenerationId(0), world.boot + 1);
                (self.is_running, self.is_recorded, self.trial) = (false, true, None);
                self.story.push("reboot".into());
            }
            _ => {}
        }
    }

    fn choose(&mut self) -> Step {
        if !self.is_running {
            self.guard.machine.seconds += self.random.u64(..GUARD_SECONDS);
            self.guard.machine.is_by_hand = self.random.u8(..10) == 0;
            // The witness cannot tell what a daemon would revert to that has not heard of what is in force.
            return Step::Start((self.is_recorded && self.random.u8(..8) == 0).then_some(GUARD));
        }
        match self.random.u8(..20) {
            0..5 => Step::Reload(Reload::Guarded(GUARD)),
            5..7 => Step::Reload(Reload::OnPurpose),
            7..10 => Step::Reload(Reload::UnlessReverted),
            10..13 => Step::Reload(Reload::Lists),
            13 => Step::Confirm,
            14..16 => Step::Rollback,
            16..19 => Step::Wait(self.random.u64(..2 * GUARD_SECONDS)),
            _ => Step::Stop,
        }
    }

    fn take(&mut self, step: Step) {
        let world = &self.guard.machine;
        let (was, trial) = (world.effect(), self.trial);
        let intent = format!("{step:?} at {} s of {:?}, {:?}", world.seconds, world.written, world.fault);
        let result = self.carry_out(step);
        let world = &mut self.guard.machine;
        let (built, switched) = (take(&mut world.built), take(&mut world.switched));
        let full = if world.is_disk_full { " on a full disk" } else { "" };
        self.story
            .push(format!("{intent}{full}: {switched:?} {:?}", result.as_ref().map_err(|it| it.brief())));
        self.listen(step, was, &built, &switched, result.is_ok());

        let has_started = result.is_ok() || !matches!(step, Step::Start(_));
        let is_written = self.guard.catch_up().is_ok();
        self.is_recorded = is_written && (has_started || self.is_recorded);
        if is_written {
            self.witness.forbidden.append(&mut self.witness.unrecorded);
        }
        let fault = self.guard.machine.has_struck.take();
        self.is_running = has_started && step != Step::Stop && fault != Some(Fault::Death);
        self.judge(fault);
        if fault.is_none() {
            self.expect_service(step, was, trial, result.is_ok());
        }
    }

    fn carry_out(&mut self, step: Step) -> Result {
        match step {
            Step::Reload(reload) => self.guard.reload(reload),
            Step::Confirm => self.guard.confirm(),
            Step::Rollback => self.guard.rollback(),
            Step::Stop => self.guard.prepare_to_stop(),
            Step::Wait(seconds) => {
                self.guard.machine.seconds += seconds;
                self.guard.revert_if_overdue()
            }
            Step::Start(guard) => {
                self.witness.unrecorded.clear();
                let world = take(&mut self.guard.machine);
                let ledger = world.ledger();
                self.guard = Guard::new(world, ledger);
                self.guard.start(guard)
            }
        }
    }

    /// Tells the witness what was asked, and checks each swap that nobody asked for.
    fn listen(
        &mut self,
        step: Step,
        was: Option<Effect>,
        built: &[Effect],
        switched: &[Effect],
        is_done: bool,
    ) {
        let world = &self.guard.machine;
        let (written, now, is_unsure) = (world.written.effect, world.seconds, world.has_struck.is_some());
        match (step, self.trial) {
            (Step::Reload(Reload::Guarded(_)) | Step::Start(Some(_)), trial) => {
                let before = trial.map_or(was.map(Before::from), |trial| trial.before);
                self.witness.suspect(written, before);
                if is_done {
                    self.witness.forbidden.extend(blame(written, before));
                    self.trial = Some(Trial { before, ends_at: now + GUARD_SECONDS });
                }
            }
            (Step::Reload(Reload::OnPurpose), None) => {
                built.iter().for_each(|it| self.witness.hear_asked_for(*it))
            }
            (Step::Rollback, None) => {
                if let (Some(left), [earlier]) = (was, built) {
                    self.witness.hear_asked_for(*earlier);
                    self.witness.suspect(left, Some((*earlier).into()));
                    self.witness
                        .unrecorded
                        .extend(blame(left, Some((*earlier).into())).iter().filter(|_| is_done));
                }
            }
            (Step::Confirm, Some(trial)) if now < trial.ends_at && (is_done || is_unsure) => {
                was.into_iter().for_each(|effect| self.witness.hear_asked_for(effect));
            }
            (Step::Reload(Reload::Lists), Some(Trial { before: Some(mut before), ends_at })) => {
                for at in (0..2).filter(|at| was.is_some_and(|was| was.lists[*at] != written.lists[*at])) {
                    let is_sure = is_done && self.witness.trusts_list(at, written.lists[at]);
                    before.lists[at] = is_sure.then_some(written.lists[at]);
                }
                self.trial = Some(Trial { before: Some(before), ends_at });
            }
            (Step::Reload(Reload::Lists), Some(_)) => {}
            (_, trial) => {
                let is_resumed = |effect: &&Effect| trial.is_some() && Some(**effect) == was;
                for effect in switched.iter().filter(|effect| !is_resumed(effect)) {
                    self.insist(self.witness.allows(*effect), "a reverted policy was loaded unasked");
                }
            }
        }
    }

    fn judge(&mut self, fault: Option<Fault>) {
        let effect = self.guard.machine.effect();
        // A daemon that has died, or failed to start, leaves the kernel to the next.
        if !self.is_running && fault.is_some() {
            return;
        }
        if self.guard.deadline().is_none() {
            self.trial = None;
            self.insist(
                effect.is_none_or(|it| self.witness.allows(it)),
                "a reverted policy is in force unguarded",
            );
        } else if fault.is_none() && !self.guard.is_overdue() {
            let is_in_time = self.trial.is_some_and(|trial| self.guard.machine.seconds < trial.ends_at);
            self.insist(self.is_running && is_in_time, "a trial has outlived its time or its daemon");
        }
    }

    /// What must work when nothing fails.
    fn expect_service(&mut self, step: Step, was: Option<Effect>, trial: Option<Trial>, is_done: bool) {
        let world = &self.guard.machine;
        let (written, effect, now) = (world.written, world.effect(), world.seconds);
        let is_sound = !written.is_broken && self.witness.trusts(written.effect);
        match (step, trial) {
            (Step::Wait(_), Some(trial)) if now < trial.ends_at => {}
            (Step::Rollback | Step::Stop | Step::Wait(_), Some(trial)) => {
                let is_back = match (trial.before, effect) {
                    (Some(before), Some(effect)) => before.is_back(effect),
                    (before, effect) => before.is_none() && effect.is_none(),
                };
                self.insist(is_back && self.trial.is_none(), "a revert did not return to what came before");
                self.seen.push("a revert");
            }
            (Step::Reload(Reload::Lists), _) if !world.is_disk_full && was.is_some() => {
                let (was, effect) = (was.unwrap(), effect.unwrap());
                let is_fresh = |at: usize| effect.lists[at] == written.effect.lists[at];
                let is_served =
                    (0..2).all(|at| is_fresh(at) || !self.witness.trusts_list(at, written.effect.lists[at]));
                self.insist(is_done && is_served, "a sound list was left out");
                self.insist(Effect { lists: was.lists, ..effect } == was, "a list job changed the rules");
                self.insist(trial.is_some() == self.trial.is_some(), "a list job ended a trial");
                self.seen.extend((trial.is_some() && effect != was).then_some("new lists during a trial"));
                self.seen.extend((!(0..2).all(is_fresh)).then_some("a list left out"));
            }
            (Step::Start(None), _) if self.trial.is_some() => self.seen.push("a trial resumed"),
            (Step::Start(None), _) if is_sound => {
                self.insist(effect == Some(written.effect), "sound files did not start");
                self.seen.extend(
                    self.witness.has_carried_list(written.effect).then_some("a carried list started"),
                );
            }
            (Step::Start(None), _) if !self.witness.allows(written.effect) => {
                self.seen.push("a start held off")
            }
            (Step::Reload(Reload::UnlessReverted), None) if !self.witness.allows(written.effect) => {
                self.seen.push("a signal held off");
            }
            (Step::Reload(Reload::OnPurpose), None) if !written.is_broken && !world.is_disk_full => {
                self.insist(effect == Some(written.effect), "a person's reload was refused");
            }
            _ => {}
        }
    }

    #[track_caller]
    fn insist(&self, holds: bool, fault: &str) {
        assert!(holds, "{fault}:\n{}", self.story.join("\n"));
    }
}

#[test]
fn nothing_but_a_person_brings_a_reverted_policy_back() {
    let lives = std::env::var("INPLAY_TEST_LIVES").map_or(LIVES, |lives| lives.parse().unwrap());
    let mut seen: BTreeMap<&str, u64> = BTreeMap::new();
    for situation in (0..lives).into_par_iter().flat_map(Life::live).collect::<Vec<_>>() {
        *seen.entry(situation).or_default() += 1;
    }
    println!("{seen:?}");
    assert!(seen.len() == 7 && seen.values().all(|times| *times >= 20), "too tame: {seen:?}");
}
