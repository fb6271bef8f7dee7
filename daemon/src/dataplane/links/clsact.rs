//! TC filters for kernels before 6.6, which have no TCX. Ours has a handle of its own at the first
//! priority, and no other filter is touched.

use std::io;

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

fn parent(hook: AttachPoint) -> u32 {
    if hook == AttachPoint::Egress { 0xffff_fff3 } else { 0xffff_fff2 }
}

fn kind(body: &[u8]) -> String {
    Attributes::after(HEADER, body).text(libc::TCA_KIND).unwrap_or_default()
}

fn qdisc_kind(interface: IfIndex) -> io::Result<Option<String>> {
    let qdiscs = netlink::dump(libc::RTM_GETQDISC, &header(interface, 0, 0, 0))?;
    let is_it = |body: &&Vec<u8>| {
        netlink::word(body, 4) == Some(interface.0) && netlink::word(body, 12) == Some(QDISC_PARENT)
    };
    Ok(qdiscs.iter().find(is_it).map(|body| kind(body)))
}

fn qdisc(interface: IfIndex) -> Vec<u8> {
    [header(interface, QDISC_HANDLE, QDISC_PARENT, 0), netlink::attribute(libc::TCA_KIND, b"clsact\0")]
        .concat()
}

fn filters(interface: IfIndex, hook: AttachPoint) -> io::Result<Vec<Vec<u8>>> {
    netlink::dump(libc::RTM_GETTFILTER, &header(interface, 0, parent(hook), 0))
}

fn filter(interface: IfIndex, hook: AttachPoint) -> Vec<u8> {
    let header = header(interface, HANDLE, parent(hook), PRIORITY_AND_PROTOCOL);
    [header, netlink::attribute(libc::TCA_KIND, b"bpf\0")].concat()
}

/// Makes sure that a filter can go on `hook`. Returns whether that took a new qdisc.
pub(super) fn prepare(interface: IfIndex, name: &str, hook: AttachPoint) -> Result<bool> {
    let Some(qdisc_kind) = qdisc_kind(interface)? else {
        netlink::change(libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, &qdisc(interface))
            .context("cannot add a clsact qdisc")?;
        return Ok(true);
    };
    // The kernel would take the filter, and run it on arriving packets.
    if qdisc_kind == "ingress" && hook == AttachPoint::Egress {
        bail!(
            "`state` needs an egress hook, and on this kernel the ingress qdisc (as SQM adds) rules one out; \
             replace it with `tc qdisc del dev {name} ingress; tc qdisc add dev {name} clsact` and add its \
             filters again under `ingress`, or use Linux 6.6 or later"
        );
    }
    for body in filters(interface, hook)? {
        let info = netlink::word(&body, 16).unwrap_or(0);
        let in_first_chain = Attributes::after(HEADER, &body).word(libc::TCA_CHAIN).unwrap_or(0) == 0;
        if in_first_chain && info >> 16 == PRIORITY && (info != PRIORITY_AND_PROTOCOL || kind(&body) != "bpf")
        {
            let side = if hook == AttachPoint::Egress { "egress" } else { "ingress" };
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
pub(super) fn set(interface: IfIndex, hook: AttachPoint, program: &Program) -> io::Result<()> {
    let options = [
        netlink::attribute(TCA_BPF_FD, &program.descriptor().to_ne_bytes()),
        netlink::attribute(TCA_BPF_NAME, b"inplay\0"),
        netlink::attribute(TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes()),
    ];
    let body = [filter(interface, hook), netlink::attribute(libc::TCA_OPTIONS, &options.concat())].concat();
    netlink::change(libc::RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, &body)
}

/// What our filter runs, if it is there.
pub(super) fn running(interface: IfIndex, hook: AttachPoint) -> io::Result<Option<ProgramId>> {
    // An ingress qdisc lists its filters under either side.
    if hook == AttachPoint::Egress && qdisc_kind(interface)?.as_deref() != Some("clsact") {
        return Ok(None);
    }
    let filters = filters(interface, hook)?;
    let ours = filters.iter().find(|body| netlink::word(body, 8) == Some(HANDLE) && kind(body) == "bpf");
    Ok(ours
        .and_then(|body| Attributes::after(HEADER, body).nested(libc::TCA_OPTIONS).word(TCA_BPF_ID))
        .map(ProgramId))
}

pub(super) fn remove(interface: IfIndex, hook: AttachPoint) -> io::Result<()> {
    match running(interface, hook)? {
        Some(_) => netlink::change(libc::RTM_DELTFILTER, 0, &filter(interface, hook)),
        None => Ok(()),
    }
}

/// Removes the qdisc that [`prepare`] added. Returns false, and leaves it, while it has filters.
pub(super) fn remove_qdisc(interface: IfIndex) -> io::Result<bool> {
    if qdisc_kind(interface)?.as_deref() == Some("clsact") {
        if !filters(interface, AttachPoint::Ingress)?.is_empty()
            || !filters(interface, AttachPoint::Egress)?.is_empty()
        {
            return Ok(false);
        }
        netlink::change(libc::RTM_DELQDISC, 0, &qdisc(interface))?;
    }
    Ok(true)
}
