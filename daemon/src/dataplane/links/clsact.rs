//! TC filters for kernels before 6.6, which have no TCX. Ours has a handle of its own at the first
//! priority, and no other filter is touched.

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
const PRIORITY: u32 = 1;
const PRIORITY_AND_PROTOCOL: u32 = PRIORITY << 16 | (libc::ETH_P_ALL as u16).to_be() as u32;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const DIRECT_ACTION: u32 = 1;

fn header(interface: IfIndex, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, interface.0, handle, parent, info].map(u32::to_ne_bytes).concat()
}

fn parent(point: AttachPoint) -> u32 {
    if point == AttachPoint::Egress { 0xffff_fff3 } else { 0xffff_fff2 }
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
    let header = header(interface, handle, parent(point), PRIORITY_AND_PROTOCOL);
    [header, netlink::attribute(libc::TCA_KIND, b"bpf\0")].concat()
}

fn has_first_priority(body: &[u8]) -> bool {
    Attributes::after(HEADER, body).word(libc::TCA_CHAIN).unwrap_or(0) == 0
        && netlink::word(body, 16).is_some_and(|info| info >> 16 == PRIORITY)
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
    if point == AttachPoint::Egress && is_one_sided(interface)? {
        bail!(
            "`state` needs an egress hook, and on this kernel the ingress qdisc (as SQM adds) rules one out; \
             replace it with `tc qdisc del dev {name} ingress; tc qdisc add dev {name} clsact` and add its \
             filters again under `ingress`, or use Linux 6.6 or later"
        );
    }
    for body in filters(interface, point)? {
        let info = netlink::word(&body, 16).unwrap_or(0);
        if has_first_priority(&body) && (info != PRIORITY_AND_PROTOCOL || kind(&body) != "bpf") {
            let side = if point == AttachPoint::Egress { "egress" } else { "ingress" };
            bail!(
                "a {} filter holds priority {PRIORITY} (see `tc filter show dev {name} {side}`), and inplay must \
                 run first; give that filter a higher number",
                kind(&body)
            );
        }
    }
    Ok(false)
}

/// Adds our filter, or replaces its program atomically.
pub(super) fn set(interface: IfIndex, point: AttachPoint, program: &Program) -> io::Result<()> {
    put(interface, point, HANDLE, program)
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
    let filters = filters(interface, point)?;
    // An entry without a handle stands for the priority as a whole.
    let first = filters.iter().filter(|body| has_first_priority(body) && netlink::word(body, 8) != Some(0));
    Ok(first.map(|body| program_of(body).unwrap_or(ProgramId(0))).collect())
}

/// What our filter runs, if it is there.
pub(super) fn running(interface: IfIndex, point: AttachPoint) -> io::Result<Option<ProgramId>> {
    running_as(interface, point, HANDLE)
}

fn running_as(interface: IfIndex, point: AttachPoint, handle: u32) -> io::Result<Option<ProgramId>> {
    let filters = filters(interface, point)?;
    match filters.iter().find(|body| netlink::word(body, 8) == Some(handle) && kind(body) == "bpf") {
        Some(_) if point == AttachPoint::Egress && is_one_sided(interface)? => Ok(None),
        ours => Ok(ours.and_then(|body| program_of(body))),
    }
}

pub(super) fn remove(interface: IfIndex, point: AttachPoint) -> io::Result<()> {
    running(interface, point)?.map_or(Ok(()), |_| delete(interface, point, HANDLE))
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
