//! TC filters, for kernels before 6.6, which have no TCX, and to follow the filters of others. Ours has a handle
//! of its own at the first or the last priority, and no other filter is touched.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

use super::netlink::{self, Attributes};
use crate::kernel::bpf::{AttachPoint, IfIndex, Program, ProgramId};

/// The size of `tcmsg`.
const HEADER: usize = 20;
/// Where a `clsact` or an `ingress` qdisc hangs; an interface can have one or the other.
const QDISC_PARENT: u32 = 0xffff_fff1;
const QDISC_HANDLE: u32 = 0xffff_0000;
/// "inpl".
const HANDLE: u32 = 0x696e_706c;
/// That of a second filter, which stands in while ours is moved.
const SPARE_HANDLE: u32 = HANDLE + 1;
const STANDBY_HANDLE: u32 = HANDLE + 2;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const DIRECT_ACTION: u32 = 1;

fn header(interface: IfIndex, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, interface.0, handle, parent, info].map(u32::to_ne_bytes).concat()
}

fn parent(point: AttachPoint) -> u32 {
    if point.is_egress() { 0xffff_fff3 } else { 0xffff_fff2 }
}

fn handle(point: AttachPoint) -> u32 {
    if point == AttachPoint::StandbyEgress { STANDBY_HANDLE } else { HANDLE }
}

fn priority(point: AttachPoint) -> u32 {
    if point == AttachPoint::LastEgress { 0xffff } else { 1 }
}

fn priority_and_protocol(point: AttachPoint) -> u32 {
    priority(point) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be())
}

fn kind(body: &[u8]) -> String {
    Attributes::after(HEADER, body).text(libc::TCA_KIND).unwrap_or_default()
}

/// Whether the interface's qdisc is of the kind `ingress`, which has one list of filters for both sides.
///
/// Qdiscs can only be listed for all interfaces at once, so it is told from the filters if there are any.
fn is_one_sided(interface: IfIndex) -> io::Result<bool> {
    const NO_SIDE: u32 = QDISC_HANDLE | 1;
    if !filters(interface, AttachPoint::Ingress)?.is_empty()
        || !filters(interface, AttachPoint::Egress)?.is_empty()
    {
        return Ok(!netlink::dump(libc::RTM_GETTFILTER, &header(interface, 0, NO_SIDE, 0))?.is_empty());
    }
    let qdiscs = netlink::dump(libc::RTM_GETQDISC, &header(interface, 0, 0, 0))?;
    Ok(qdiscs.iter().any(|body| netlink::word(body, 4) == Some(interface.0) && kind(body) == "ingress"))
}

fn qdisc(interface: IfIndex) -> Vec<u8> {
    [header(interface, QDISC_HANDLE, QDISC_PARENT, 0), netlink::attribute(libc::TCA_KIND, b"clsact\0")]
        .concat()
}

fn filters(interface: IfIndex, point: AttachPoint) -> io::Result<Vec<Vec<u8>>> {
    netlink::dump(libc::RTM_GETTFILTER, &header(interface, 0, parent(point), 0))
}

fn filter(interface: IfIndex, point: AttachPoint, handle: u32) -> Vec<u8> {
    let header = header(interface, handle, parent(point), priority_and_protocol(point));
    [header, netlink::attribute(libc::TCA_KIND, b"bpf\0")].concat()
}

fn is_in_first_chain(body: &[u8]) -> bool {
    Attributes::after(HEADER, body).word(libc::TCA_CHAIN).unwrap_or(0) == 0
}

fn has_priority_of(point: AttachPoint, body: &[u8]) -> bool {
    is_in_first_chain(body) && netlink::word(body, 16).is_some_and(|info| info >> 16 == priority(point))
}

fn program_of(body: &[u8]) -> Option<ProgramId> {
    Attributes::after(HEADER, body).nested(libc::TCA_OPTIONS).word(TCA_BPF_ID).map(ProgramId)
}

/// Makes sure that a filter can go on `point`. Returns whether that took a new qdisc.
pub(super) fn prepare(interface: IfIndex, name: &str, point: AttachPoint) -> Result<bool> {
    match netlink::change(libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, &qdisc(interface)) {
        Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {}
        added => return added.map(|()| true).context("cannot add a clsact qdisc"),
    }
    // The kernel would take the filter, and run it on arriving packets.
    if point.is_egress() && is_one_sided(interface)? {
        bail!(
            "`state` needs an egress hook, and on this kernel the ingress qdisc (as SQM adds) rules one out; \
             replace it with `tc qdisc del dev {name} ingress; tc qdisc add dev {name} clsact` and add its \
             filters again under `ingress`, or use Linux 6.6 or later"
        );
    }
    for body in filters(interface, point)? {
        let info = netlink::word(&body, 16).unwrap_or(0);
        if has_priority_of(point, &body) && (info != priority_and_protocol(point) || kind(&body) != "bpf") {
            let side = if point.is_egress() { "egress" } else { "ingress" };
            let (place, number) =
                if point == AttachPoint::LastEgress { ("last", "lower") } else { ("first", "higher") };
            bail!(
                "a {} filter holds priority {} (see `tc filter show dev {name} {side}`), and inplay must \
                 run {place}; give that filter a {number} number",
                kind(&body),
                priority(point)
            );
        }
    }
    Ok(false)
}

/// Adds our filter, or replaces its program atomically.
pub(super) fn set(interface: IfIndex, point: AttachPoint, program: &Program) -> io::Result<()> {
    put(interface, point, handle(point), program)
}

fn put(interface: IfIndex, point: AttachPoint, handle: u32, program: &Program) -> io::Result<()> {
    let options = [
        netlink::attribute(TCA_BPF_FD, &program.descriptor().to_ne_bytes()),
        netlink::attribute(TCA_BPF_NAME, b"inplay\0"),
        netlink::attribute(TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes()),
    ];
    let body =
        [filter(interface, point, handle), netlink::attribute(libc::TCA_OPTIONS, &options.concat())].concat();
    netlink::change(libc::RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, &body)
}

/// Within one priority, the filter that was added last runs first.
pub(super) fn move_to_front(interface: IfIndex, point: AttachPoint, program: &Program) -> io::Result<()> {
    put(interface, point, SPARE_HANDLE, program)?;
    delete(interface, point, HANDLE)?;
    put(interface, point, HANDLE, program)?;
    delete(interface, point, SPARE_HANDLE)
}

/// Removes what a crash in [`move_to_front`] may have left, without a moment in which nothing runs.
pub(super) fn finish_moving(
    interface: IfIndex,
    point: AttachPoint,
    programs: &[Arc<Program>],
) -> io::Result<()> {
    let spare = running_as(interface, point, SPARE_HANDLE)?;
    if let Some(program) = programs.iter().find(|program| Some(program.id()) == spare) {
        set(interface, point, program)?;
    }
    spare.map_or(Ok(()), |_| delete(interface, point, SPARE_HANDLE))
}

fn delete(interface: IfIndex, point: AttachPoint, handle: u32) -> io::Result<()> {
    netlink::change(libc::RTM_DELTFILTER, 0, &filter(interface, point, handle))
}

/// The programs at our priority, in the order in which they run. Classic BPF has no number, and counts as zero.
pub(super) fn first_programs(interface: IfIndex, point: AttachPoint) -> io::Result<Vec<ProgramId>> {
    Ok(programs(filters(interface, point)?.iter().filter(|body| has_priority_of(point, body))))
}

/// The same for every priority at egress.
pub(super) fn egress_programs(interface: IfIndex) -> io::Result<Vec<ProgramId>> {
    let all =
        programs(filters(interface, AttachPoint::Egress)?.iter().filter(|body| is_in_first_chain(body)));
    Ok(if all.is_empty() || is_one_sided(interface)? { Vec::new() } else { all })
}

fn programs<'a>(filters: impl Iterator<Item = &'a Vec<u8>>) -> Vec<ProgramId> {
    let program = |body: &Vec<u8>| program_of(body).filter(|_| kind(body) == "bpf").unwrap_or(ProgramId(0));
    // An entry without a handle stands for the priority as a whole.
    filters.filter(|body| netlink::word(body, 8) != Some(0)).map(program).collect()
}

/// What our filter runs, if it is there.
pub(super) fn running(interface: IfIndex, point: AttachPoint) -> io::Result<Option<ProgramId>> {
    running_as(interface, point, handle(point))
}

fn running_as(interface: IfIndex, point: AttachPoint, handle: u32) -> io::Result<Option<ProgramId>> {
    let filters = filters(interface, point)?;
    let mut rivals = filters.iter().filter(|body| has_priority_of(point, body));
    match rivals.find(|body| netlink::word(body, 8) == Some(handle) && kind(body) == "bpf") {
        Some(_) if point.is_egress() && is_one_sided(interface)? => Ok(None),
        ours => Ok(ours.and_then(|body| program_of(body))),
    }
}

pub(super) fn remove(interface: IfIndex, point: AttachPoint) -> io::Result<()> {
    running(interface, point)?.map_or(Ok(()), |_| delete(interface, point, handle(point)))
}

/// Removes the qdisc that [`prepare`] added. Returns false, and leaves it, while it has filters.
pub(super) fn remove_qdisc(interface: IfIndex) -> io::Result<bool> {
    if !filters(interface, AttachPoint::Ingress)?.is_empty()
        || !filters(interface, AttachPoint::Egress)?.is_empty()
    {
        // Another's `ingress` qdisc has taken the place of ours.
        return is_one_sided(interface);
    }
    match netlink::change(libc::RTM_DELQDISC, 0, &qdisc(interface)) {
        // The interface or the qdisc is gone, or the qdisc is of another kind.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ENOENT | libc::EINVAL)) => {
            Ok(true)
        }
        removed => removed.map(|()| true),
    }
}
