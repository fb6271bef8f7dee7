//! What a rule may do besides accepting or dropping: `limit`, `add`, `log` and `reject`. The rates of
//! `over` are kept like those of `limit`.
//!
//! Each function checks for its feature itself, since older verifiers check a global function even if
//! nothing calls it.

use core::ptr::from_ref;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::helpers::generated as helpers;
use inplay_common::counters::{Count, DropReason, Event};
use inplay_common::decision::{Decision, Operands};
use inplay_common::field::Family;
use inplay_common::generation::{AnswersFor, Feature, LOG_LIMITS, LogRecord, Station};
use inplay_common::limit::{Allowance, Source};
use inplay_common::machine::Word;
use inplay_common::packet::{Address, Packet};
use inplay_common::reject::{self, Answer};
use inplay_common::table::Leaf;

use crate::hook::Hook;
use crate::tally::Tally;
use crate::{host, linked, live, read};

/// Returns one, and counts the packet, if it is over the limit of the rule at `rank`.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn exceeds_limit(packet: *const Packet, rank: u32) -> u32 {
    // SAFETY: the caller passes a reference.
    let packet = unsafe { packet.as_ref() };
    let (Some(packet), true) = (packet, linked::uses(Feature::Limit)) else { return 1 };
    let Some(&Operands { limiter: number, .. }) = operands(rank) else { return 1 };
    if admits(number, packet.family as u32, &packet.source, packet.count()) == Some(true) {
        return 0;
    }
    if let Some(tally) = Tally::of_this_cpu() {
        tally.drop(DropReason::OverLimit, packet.count());
        tally.over_limit(number, packet.count());
    }
    1
}

/// Puts the source in the live set that the rule at `rank` adds to.
#[inline(always)]
pub fn add_source(packet: &Packet, rank: u32) {
    if let Some(&Operands { set, seconds, .. }) = operands(rank) {
        live::add(set, packet.family, &packet.source, seconds);
    }
}

#[inline(always)]
fn operands(rank: u32) -> Option<&'static Operands> {
    // SAFETY: the daemon wrote this map's values before it loaded the program.
    unsafe { linked::lookup::<_, Operands>(linked::operands(), &rank).as_ref() }
}

/// Whether a packet from `source` is beyond the rate of the `over` with this number. If not, it pays.
#[inline(always)]
pub fn is_over(number: u32, family: Family, source: &Address, count: Count) -> Option<bool> {
    if linked::rates() == 0 {
        return None;
    }
    let admitted = within_rate(number, family as u32, source, count.packets, count.bytes);
    (admitted <= 1).then_some(admitted == 0)
}

/// One or zero, and two if that could not be found out.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn within_rate(number: u32, family: u32, source: *const Address, packets: u64, bytes: u64) -> u32 {
    // SAFETY: the caller passes a reference.
    let (Some(source), true) = (unsafe { source.as_ref() }, linked::rates() != 0) else { return 2 };
    let number = number.wrapping_add(linked::limiter_count() as u32);
    admits(number, family, source, Count { packets, bytes }).map_or(2, u32::from)
}

#[inline(always)]
fn admits(number: u32, family: u32, source: &Address, count: Count) -> Option<bool> {
    // SAFETY: the map's values are limiters, of which only the atomic word changes.
    let limiter = unsafe { linked::lookup::<_, Allowance>(linked::limiters(), &number).as_ref() }?;
    let paid_until = if linked::uses(Feature::LimitPerSource) && limiter.per_source != 0 {
        of_source(Source::new(limiter, family, source))?
    } else {
        &limiter.paid_until
    };
    // SAFETY: the helper has no arguments.
    Some(limiter.admits(paid_until, unsafe { helpers::bpf_ktime_get_ns() }, count))
}

#[inline(always)]
fn of_source(source: Source) -> Option<&'static Word> {
    // SAFETY: the map's values are atomic words. It is preallocated, so one that is evicted stays valid.
    let find = || unsafe { linked::lookup::<_, Word>(linked::sources(), &source).as_ref() };
    find().or_else(|| {
        let idle = 0_u64;
        // SAFETY: the verifier checks the sizes of key and value. If another CPU is first, its entry stays.
        unsafe {
            helpers::bpf_map_update_elem(
                linked::sources(),
                from_ref(&source).cast(),
                from_ref(&idle).cast(),
                BPF_NOEXIST.into(),
            );
        }
        find()
    })
}

/// Tells the daemon about a packet. The result means nothing: a global function must have one.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn log_packet(packet: *const Packet, decision: u32, ifindex: u32, over_limit: u32) -> u32 {
    // SAFETY: the caller passes a reference.
    let packet = unsafe { packet.as_ref() };
    let (Some(packet), true) = (packet, linked::uses(Feature::Log)) else { return 0 };
    let (shared, now) = (linked::shared(), coarse_time());
    let rank = Decision::from_leaf(Leaf::new(decision)).rank().0 as usize;
    let event = if shared.rule_log_rate.admits(&shared.rule_log_paid_until[rank % LOG_LIMITS], now, 1)
        && shared.total_log_rate.admits(&shared.total_log_paid_until, now, 1)
    {
        let record = LogRecord { packet: *packet, decision, ifindex, over_limit, reserved: 0 };
        let (bytes, size) = (from_ref(&record).cast_mut().cast(), size_of::<LogRecord>() as u64);
        // SAFETY: the helper only reads the record.
        if unsafe { helpers::bpf_ringbuf_output(linked::log(), bytes, size, 0) } == 0 {
            return 0;
        }
        Event::LogLost
    } else {
        Event::LogSuppressed
    };
    if let Some(tally) = Tally::of_this_cpu() {
        tally.event(event, packet.count());
    }
    0
}

/// Whether a rejected packet may be answered at all.
#[inline(always)]
pub fn may_answer(hook: impl Hook, packet: &Packet) -> bool {
    linked::uses(Feature::Reject)
        && reject::is_answerable(&hook, packet)
        && may_speak_for_addressee(hook)
        && !host::is_group(packet.family, &packet.source)
        && !host::is_group(packet.family, &packet.destination)
        && reject::has_sound_header(&hook, packet)
}

/// Turns the frame into an answer and returns the verdict that sends it, if the rate of answers allows one.
#[inline(always)]
pub fn reject(hook: impl Hook, packet: &Packet) -> Option<i32> {
    let shared = linked::shared();
    if !linked::uses(Feature::Reject)
        || !shared.reject_rate.admits(&shared.reject_paid_until, coarse_time(), 1)
    {
        return None;
    }
    // SAFETY: the value is this CPU's own, and any bytes are a valid answer.
    let answer = unsafe { linked::lookup::<_, Answer>(linked::answers(), &0_u32).as_mut() }?;
    answer.compose(&hook, packet)?;
    hook.answer(packet, answer)
}

#[inline(always)]
fn may_speak_for_addressee(hook: impl Hook) -> bool {
    match read::entry(read::slot(hook)).device().answers_for() {
        AnswersFor::Anyone => true,
        AnswersFor::Nobody => false,
        AnswersFor::Stations => {
            let mut station = Station { ifindex: hook.ifindex(), address: [0; 6], reserved: 0 };
            hook.is_for_host()
                || hook.read(0, &mut station.address)
                    && !linked::lookup::<_, u8>(linked::stations(), &station).is_null()
        }
    }
}

/// Cheap under a flood, and fine enough for limits whose burst lasts a second.
#[inline(always)]
fn coarse_time() -> u64 {
    // SAFETY: the helper has no arguments.
    unsafe { helpers::bpf_ktime_get_coarse_ns() }
}
