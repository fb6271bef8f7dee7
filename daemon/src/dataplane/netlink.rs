//! Blocking netlink. Only the attributes that matter are decoded, so that a newer kernel's
//! additions cannot hide an interface.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer, NlaBuffer,
};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};

const HEADER: usize = 16;
/// The size of `nfgenmsg`, which starts the body of each of netfilter's messages.
pub(super) const NETFILTER_HEADER: usize = 4;

/// Sends a change and waits for its acknowledgement.
pub(super) fn change(kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
    exchange(NETLINK_ROUTE, kind, flags | NLM_F_ACK, body).map(drop)
}

/// The bodies of a listing during which nothing changed.
pub(super) fn dump(kind: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    dump_from(NETLINK_ROUTE, kind, body)
}

pub(super) fn dump_netfilter(kind: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    dump_from(NETLINK_NETFILTER, kind, body)
}

fn dump_from(protocol: isize, kind: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    for _ in 0..100 {
        if let Some(bodies) = exchange(protocol, kind, NLM_F_DUMP, body)? {
            return Ok(bodies);
        }
    }
    Err(io::Error::other("they keep changing"))
}

/// Gives `None` for a listing that a change interrupted.
fn exchange(protocol: isize, kind: u16, flags: u16, body: &[u8]) -> io::Result<Option<Vec<Vec<u8>>>> {
    let mut bodies = Vec::new();
    let is_whole = Connection(Socket::new(protocol)?).exchange(
        kind,
        flags,
        body,
        all(|body| bodies.push(body.to_vec())),
    )?;
    Ok(is_whole.then_some(bodies))
}

/// A socket for many requests, or for a listing that is too long to keep.
pub(super) struct Connection(Socket);

impl Connection {
    pub(super) fn open(protocol: libc::c_int) -> io::Result<Self> {
        Socket::new(protocol as isize).map(Self)
    }

    /// One for routes, on which a listing holds only what its request names.
    pub(super) fn open_strict() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self(socket))
    }

    /// The body of the one answer to a question.
    pub(super) fn get(&self, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.exchange(kind, NLM_F_ACK, body, all(|body| answer = body.to_vec()))?;
        Ok(answer)
    }

    /// Shows `visit` each body of a listing. What comes or goes meanwhile may be missing.
    pub(super) fn list(&self, kind: u16, body: &[u8], visit: impl FnMut(&[u8])) -> io::Result<()> {
        self.list_while(kind, body, all(visit))
    }

    /// The same until `visit` says no, after which the connection is of no more use.
    pub(super) fn list_while(
        &self,
        kind: u16,
        body: &[u8],
        visit: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<()> {
        self.exchange(kind, NLM_F_DUMP, body, visit).map(drop)
    }

    /// Says whether no change interrupted the answer.
    fn exchange(
        &self,
        kind: u16,
        flags: u16,
        body: &[u8],
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<bool> {
        let mut request = [&[0; HEADER], body].concat();
        let mut header = NetlinkBuffer::new(&mut request);
        header.set_length((HEADER + body.len()) as u32);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        self.0.send(&request, 0)?;

        let mut is_whole = true;
        loop {
            let (datagram, _) = self.0.recv_from_full()?;
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                is_whole &= message.flags() & NLM_F_DUMP_INTR == 0;
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    return match word(message.payload(), 0).unwrap_or(0) as i32 {
                        0 => Ok(is_whole),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                if !visit(message.payload()) {
                    return Ok(false);
                }
                rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

fn all(mut visit: impl FnMut(&[u8])) -> impl FnMut(&[u8]) -> bool {
    move |body| {
        visit(body);
        true
    }
}

pub(super) fn address_attribute(kind: u16, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => attribute(kind, &address.octets()),
        IpAddr::V6(address) => attribute(kind, &address.octets()),
    }
}

pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value.to_vec());
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

/// The word at byte `at`.
pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// An address of either family, by its length.
pub(super) fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}

#[derive(Clone, Copy, Default)]
pub(super) struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    /// Those that follow a fixed header of `header` bytes.
    pub(super) fn after(header: usize, body: &'a [u8]) -> Self {
        Self(body.get(header..).unwrap_or_default())
    }

    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// The kind and value of each.
    pub(super) fn all(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let attribute = NlaBuffer::new_checked(rest).ok()?;
            let length = usize::from(attribute.length());
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((attribute.kind(), value))
        })
    }

    pub(super) fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.all().find(|(other, _)| *other == kind).map(|(_, value)| value)
    }

    pub(super) fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    pub(super) fn word(self, kind: u16) -> Option<u32> {
        word(self.get(kind)?, 0)
    }

    pub(super) fn text(self, kind: u16) -> Option<String> {
        self.get(kind).map(text)
    }
}
