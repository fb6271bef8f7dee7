//! Turns what `log` rules send into log lines with structured fields.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;

use inplay_common::packet::Transport;
use inplay_config::text::printable;

use super::catalogue::Catalogue;
use super::snapshot::LatestSnapshot;
use crate::explain;
use crate::kernel::bpf::IfIndex;
use crate::kernel::{Log, LogEvent};

/// The target of the lines of `log` rules, which the policy asks for whatever the level.
pub(crate) const PACKETS: &str = "packet";

/// The reader of one generation's log. Dropping it lets the reader finish what is left and end.
pub(super) struct PacketLog {
    _alive: PipeWriter,
}

impl PacketLog {
    /// The reader has a thread of its own, and the kernel limits the rate, so a flood holds nothing else up.
    pub(super) fn start(mut log: Log, catalogue: Arc<Catalogue>, latest: LatestSnapshot) -> io::Result<Self> {
        let (ended, alive) = io::pipe()?;
        thread::Builder::new().name("packet-log".into()).spawn(move || {
            loop {
                let is_last = wait(&log, &ended);
                while let Some(event) = log.read() {
                    write(&event, &catalogue, &latest.get().interface_name(IfIndex(event.ifindex)));
                }
                if is_last {
                    return;
                }
            }
        })?;
        Ok(Self { _alive: alive })
    }
}

/// Waits for events. Returns whether no more will follow.
fn wait(log: &Log, ended: &PipeReader) -> bool {
    let mut waiting =
        [log.as_raw_fd(), ended.as_raw_fd()].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
    // SAFETY: `waiting` has the two entries that are claimed.
    unsafe { libc::poll(waiting.as_mut_ptr(), 2, -1) };
    waiting[1].revents != 0
}

fn write(event: &LogEvent, catalogue: &Catalogue, interface: &str) {
    let (rule, packet) = (catalogue.by_rank(event.rank.0 as usize), &event.packet);
    let transport = packet.transport();
    let has_ports = matches!(transport, Transport::Tcp | Transport::Udp | Transport::Sctp);
    let is_icmp = transport == Transport::Icmp;
    let action = if event.over_limit { "drop" } else { rule.action };
    let (name, interface) = (printable(&rule.name), printable(interface));
    tracing::info!(
        target: PACKETS,
        action,
        rule = &*name,
        line = rule.line,
        interface = &*interface,
        vlan = (packet.vlan != 0).then_some(packet.vlan),
        proto = packet.protocol,
        from = %packet.source_address(),
        to = %packet.destination_address(),
        sport = has_ports.then_some(packet.source_port),
        dport = has_ports.then_some(packet.destination_port),
        flags = (transport == Transport::Tcp).then_some(packet.tcp_flags),
        icmp_type = is_icmp.then_some(packet.icmp_type),
        icmp_code = is_icmp.then_some(packet.icmp_code),
        ttl = packet.ttl,
        length = packet.length,
        over_limit = event.over_limit.then_some(true),
        "{action} {} in {interface}: {name}",
        explain::Packet::from_wire(packet, None).outline(),
    );
}
