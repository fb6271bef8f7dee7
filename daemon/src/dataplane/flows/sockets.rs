//! This host's connected TCP and UDP sockets, as `ss` lists them.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use inplay_common::flow::Phase;
use inplay_common::packet::protocol;

use super::learn::Sending;
use crate::dataplane::links::Routed;
use crate::dataplane::netlink::{self, Attributes, Connection};
use crate::kernel::bpf::IfIndex;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// The sizes of `inet_diag_req_v2` and of `inet_diag_msg`.
const REQUEST: usize = 56;
const HEADER: usize = 72;
const INET_DIAG_MARK: u16 = 15;

/// The kernel's number for each state in which more may arrive. A connected UDP socket is in the first.
const PHASES: [(u8, Phase); 6] = [
    (1, Phase::Open),
    (2, Phase::HalfOpen),
    (3, Phase::HalfOpen),
    (4, Phase::FinSent),
    (5, Phase::FinSent),
    (8, Phase::FinReceived),
];

/// Those of `protocol`, in both families.
pub(super) fn list(protocol: u8, mut visit: impl FnMut(Sending)) -> io::Result<()> {
    let states: u32 = PHASES.iter().map(|(state, _)| 1 << state).sum();
    let kernel = Connection::open(libc::NETLINK_SOCK_DIAG)?;
    [libc::AF_INET, libc::AF_INET6].into_iter().try_for_each(|family| {
        let mut request = [0; REQUEST];
        request[..2].copy_from_slice(&[family as u8, protocol]);
        request[4..8].copy_from_slice(&states.to_ne_bytes());
        kernel.list(SOCK_DIAG_BY_FAMILY, &request, |body| {
            decode(protocol, body).into_iter().for_each(&mut visit)
        })
    })
}

fn decode(protocol: u8, body: &[u8]) -> Option<Sending> {
    let &[family, state] = body.first_chunk()?;
    let end = |port_at: usize, address_at: usize| {
        let length = if i32::from(family) == libc::AF_INET { 4 } else { 16 };
        // An IPv6 socket may talk IPv4.
        let address = netlink::address(body.get(address_at..address_at + length)?)?.to_canonical();
        Some(SocketAddr::new(address, u16::from_be_bytes(*body.get(port_at..)?.first_chunk()?)))
    };
    let (local, remote) = (end(4, 8)?, end(6, 24)?);
    let (_, phase) = PHASES.into_iter().find(|(other, _)| *other == state)?;
    Some(Sending {
        protocol,
        local,
        remote,
        phase: if protocol == protocol::TCP { phase } else { Phase::Stream },
        expires_in: Duration::MAX,
        routed: Routed {
            source: local.ip(),
            destination: remote.ip(),
            mark: Attributes::after(HEADER, body).word(INET_DIAG_MARK).unwrap_or(0),
            device: netlink::word(body, 40).filter(|index| *index != 0).map(IfIndex),
        },
    })
}
