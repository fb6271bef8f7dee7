//! The connections that netfilter tracks.
//!
//! An entry has two tuples: that of the first packet as it arrived, and that of the answer as it is expected,
//! so after NAT. What leaves in one direction is therefore the other tuple, turned round.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fs, io};

use inplay_common::flow::Phase;
use inplay_common::packet::protocol;

use super::learn::Sending;
use crate::dataplane::links::Routed;
use crate::dataplane::netlink::{self, Attributes, Connection, NETFILTER_HEADER};

const GET_CONNECTIONS: u16 = 1 << 8 | 1;

const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_TIMEOUT: u16 = 7;
const CTA_MARK: u16 = 8;

const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
/// For IPv4 and for IPv6. The destination's is the next.
const CTA_IP_SRC: [u16; 2] = [1, 3];
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
/// For ICMP and for ICMPv6. The type's is the next.
const CTA_PROTO_ICMP_ID: [u16; 2] = [4, 7];

const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
/// By direction.
const CTA_PROTOINFO_TCP_FLAGS: [u16; 2] = [4, 5];
const SENT_FIRST_FIN: u8 = 1 << 2;

const SYN_SENT: u8 = 1;
const SYN_RECV: u8 = 2;
const ESTABLISHED: u8 = 3;
const FIN_WAIT: u8 = 4;
const CLOSE_WAIT: u8 = 5;
const SYN_SENT2: u8 = 9;

const SEEN_REPLY: u32 = 1 << 1;
const ASSURED: u32 = 1 << 2;
const ECHO_REQUESTS: [u8; 2] = [8, 128];

/// The source and the destination. An echo has its identifier at the end that asks, and zero at the other.
pub(super) type Tuple = [SocketAddr; 2];

pub(super) struct Entry<'a> {
    pub protocol: u8,
    /// By direction: the original, then the reply.
    pub tuples: [Tuple; 2],
    attributes: Attributes<'a>,
}

pub(super) fn list(mut visit: impl FnMut(Entry)) -> io::Result<()> {
    // To ask would load the module on a host that does without it.
    if !fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count").is_ok_and(|it| it.trim() != "0") {
        return Ok(());
    }
    Connection::open(libc::NETLINK_NETFILTER)?.list(GET_CONNECTIONS, &[0; NETFILTER_HEADER], |body| {
        Entry::decode(Attributes::after(NETFILTER_HEADER, body)).into_iter().for_each(&mut visit)
    })
}

impl<'a> Entry<'a> {
    fn decode(attributes: Attributes<'a>) -> Option<Self> {
        let [original, reply] = [CTA_TUPLE_ORIG, CTA_TUPLE_REPLY].map(|kind| attributes.nested(kind));
        let protocol = byte(original.nested(CTA_TUPLE_PROTO), CTA_PROTO_NUM)?;
        Some(Self {
            protocol,
            tuples: [tuple(original, protocol, 0)?, tuple(reply, protocol, 1)?],
            attributes,
        })
    }

    pub(super) fn is_translated(&self) -> bool {
        let [[source, destination], reply] = self.tuples;
        reply != [destination, source]
    }

    /// What has passed in `direction`, unless that is nothing, opens no flow, or is over.
    pub(super) fn sending(&self, direction: usize) -> Option<Sending> {
        let status = self.number(CTA_STATUS)?;
        let is_echo = matches!(self.protocol, protocol::ICMP | protocol::ICMPV6);
        if direction == 1 && (status & SEEN_REPLY == 0 || is_echo) {
            return None;
        }
        let phase = match self.protocol {
            protocol::TCP => self.tcp_phase(status, direction)?,
            _ if status & ASSURED != 0 => Phase::Stream,
            _ if status & SEEN_REPLY != 0 => Phase::Answered,
            _ => Phase::Unanswered,
        };
        let ([sender, _], [remote, local]) = (self.tuples[direction], self.tuples[1 - direction]);
        // Rules that route by a mark nearly always keep it in the connection.
        let mark = self.number(CTA_MARK).unwrap_or(0);
        // An entry that a flowtable has taken over may show no time.
        let seconds = self.number(CTA_TIMEOUT).filter(|seconds| *seconds != 0);
        Some(Sending {
            protocol: self.protocol,
            local,
            remote,
            phase,
            expires_in: seconds.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into())),
            routed: Routed { source: sender.ip(), destination: remote.ip(), mark, device: None },
        })
    }

    fn tcp_phase(&self, status: u32, direction: usize) -> Option<Phase> {
        let tcp = self.attributes.nested(CTA_PROTOINFO).nested(CTA_PROTOINFO_TCP);
        let has_finished = byte(tcp, CTA_PROTOINFO_TCP_FLAGS[direction]).unwrap_or(0) & SENT_FIRST_FIN != 0;
        // Nor does a flowtable's entry show its state.
        match byte(tcp, CTA_PROTOINFO_TCP_STATE).or((status & ASSURED != 0).then_some(ESTABLISHED))? {
            SYN_SENT | SYN_RECV | SYN_SENT2 => Some(Phase::HalfOpen),
            ESTABLISHED if status & SEEN_REPLY == 0 => Some(Phase::PickedUp),
            ESTABLISHED => Some(Phase::Open),
            FIN_WAIT | CLOSE_WAIT => Some(if has_finished { Phase::FinSent } else { Phase::FinReceived }),
            _ => None,
        }
    }

    fn number(&self, kind: u16) -> Option<u32> {
        self.attributes.word(kind).map(u32::from_be)
    }
}

fn tuple(tuple: Attributes, protocol: u8, direction: usize) -> Option<Tuple> {
    let (addresses, transport) = (tuple.nested(CTA_TUPLE_IP), tuple.nested(CTA_TUPLE_PROTO));
    let family = usize::from(addresses.get(CTA_IP_SRC[0]).is_none());
    let port = |kind| Some(u16::from_be_bytes(transport.get(kind)?.try_into().ok()?));
    let mut ports = [0; 2];
    match protocol {
        protocol::TCP | protocol::UDP | protocol::SCTP => {
            // Without its module, SCTP is tracked by addresses alone.
            ports = [port(CTA_PROTO_SRC_PORT)?, port(CTA_PROTO_DST_PORT)?];
        }
        protocol::ICMP | protocol::ICMPV6 => {
            let identifier = CTA_PROTO_ICMP_ID[family];
            if direction == 0 && byte(transport, identifier + 1)? != ECHO_REQUESTS[family] {
                return None;
            }
            ports[direction] = port(identifier)?;
        }
        _ => {}
    }
    let end = |at: usize| {
        Some(SocketAddr::new(netlink::address(addresses.get(CTA_IP_SRC[family] + at as u16)?)?, ports[at]))
    };
    Some([end(0)?, end(1)?])
}

fn byte(attributes: Attributes, kind: u16) -> Option<u8> {
    attributes.get(kind)?.first().copied()
}
