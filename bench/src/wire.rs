//! Real frames over veth, between sealed hosts.
//!
//! A receiver owns every address, and counts and discards what reaches it before routing. A frame's
//! source MAC says whether it should get that far, so two counters check every verdict.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use inplay_tests::{Netns, veth};
use socket2::{Domain, Socket, Type};

use crate::packet::{Mac, Macs};
use crate::tools::{Package, install, output};
use crate::trace::Trace;

pub const NFTABLES: Package = Package("nftables", "/usr/sbin/nft");
/// The frames of one system call.
const BATCH: usize = 64;
/// How long one round of sending lasts, but for its last batch.
const ROUND: Duration = Duration::from_millis(20);
const WANTED: Mac = [2, 0, 0, 0, 1, 1];
const UNWANTED: Mac = [2, 0, 0, 0, 1, 0];

/// Sends frames out of one interface. The receiver handles each on the sender's CPU, within the call.
pub struct Sender {
    socket: Socket,
    address: libc::sockaddr_ll,
}

impl Sender {
    pub fn new(host: &Netns, interface: &str) -> Result<Self> {
        let socket = host.run(|| Socket::new(Domain::PACKET, Type::RAW, None))?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: host.ifindex(interface).cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        Ok(Self { socket, address })
    }

    /// Sends all the frames, and returns the nanoseconds a frame.
    pub fn send(&self, frames: &[Vec<u8>]) -> Result<f64> {
        let part = |frame: &Vec<u8>| libc::iovec {
            iov_base: frame.as_ptr().cast_mut().cast(),
            iov_len: frame.len(),
        };
        let mut parts: Vec<_> = frames.iter().map(part).collect();
        let message = |part: &mut libc::iovec| {
            // SAFETY: `mmsghdr` is plain data, for which all zeroes is a value.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            message.msg_hdr.msg_name = (&raw const self.address).cast_mut().cast();
            message.msg_hdr.msg_namelen = size_of_val(&self.address) as libc::socklen_t;
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
            message
        };
        let mut messages: Vec<_> = parts.iter_mut().map(message).collect();
        let mut left = &mut messages[..];
        let started = Instant::now();
        while !left.is_empty() {
            // SAFETY: the messages point to the address, the parts and the frames, which outlive the call.
            let sent =
                unsafe { libc::sendmmsg(self.socket.as_raw_fd(), left.as_mut_ptr(), left.len() as u32, 0) };
            let sent =
                usize::try_from(sent).map_err(|_| io::Error::last_os_error()).context("cannot send")?;
            left = &mut left[sent..];
        }
        Ok(started.elapsed().as_nanos() as f64 / frames.len() as f64)
    }
}

/// Makes `host` the owner of all addresses, and the end of every packet that its filters accept.
pub fn make_sink(host: &Netns, counted: &[Mac]) -> Result<()> {
    install(&[NFTABLES])?;
    host.ip("-4 route add local default dev lo");
    host.ip("-6 route add local default dev lo");
    let rule = |mac: &Mac| format!("ether saddr {} counter drop;", mac_text(*mac));
    let rules: String = counted.iter().map(rule).collect();
    let chain =
        format!("chain sink {{ type filter hook prerouting priority mangle; policy drop; {rules} }};");
    output(host.command("nft").arg(format!("table inet sink {{ {chain} }}"))).map(drop)
}

/// How many packets have reached a sink, from each of its counted MACs.
pub fn sunk(host: &Netns) -> Result<Vec<u64>> {
    let listing = output(host.command("nft").args(["--terse", "list", "chain", "inet", "sink", "sink"]))?;
    let counts = listing.split("counter packets ").skip(1);
    counts.map(|rest| Ok(rest.split(' ').next().unwrap_or_default().parse()?)).collect()
}

pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

/// Takes samples for the length of one round.
pub fn round<T>(mut sample: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
    let started = Instant::now();
    std::iter::from_fn(|| (started.elapsed() < ROUND).then(&mut sample)).collect()
}

pub struct Batch {
    /// The nanoseconds a packet.
    pub ns: f64,
    /// The share of its packets that should be accepted.
    pub wanted: f64,
}

/// A sender joined to a host on which a filter can be put.
pub struct Wire {
    pub host: Netns,
    sender: Sender,
    frames: Vec<Vec<u8>>,
    next: usize,
    /// How many of the frames sent so far should have been accepted.
    wanted: u64,
}

impl Wire {
    /// The receiving end.
    pub const INTERFACE: &str = "eth0";

    pub fn new() -> Result<Self> {
        let (source, host) = (Netns::quiet(), Netns::new());
        veth((&source, "out"), (&host, Self::INTERFACE));
        make_sink(&host, &[WANTED, UNWANTED])?;
        Ok(Self { sender: Sender::new(&source, "out")?, host, frames: Vec::new(), next: 0, wanted: 0 })
    }

    pub fn load(&mut self, trace: &Trace) {
        let to = self.host.mac(Self::INTERFACE);
        let frames = trace.packets.iter().zip(&trace.verdicts).map(|(packet, verdict)| {
            packet.frame(trace.family, Macs { to, from: if verdict.accepts { WANTED } else { UNWANTED } })
        });
        (self.frames, self.next) = (frames.collect(), 0);
    }

    /// Sends the next part of the trace.
    pub fn batch(&mut self) -> Result<Batch> {
        let frames = &self.frames[self.next..][..BATCH];
        let wanted = frames.iter().filter(|frame| frame[6..12] == WANTED).count();
        self.wanted += wanted as u64;
        self.next = (self.next + BATCH) % self.frames.len();
        Ok(Batch { ns: self.sender.send(frames)?, wanted: wanted as f64 / BATCH as f64 })
    }

    /// Fails unless exactly the packets that should be accepted have come through.
    pub fn check(&self) -> Result<()> {
        let (got, wanted) = (sunk(&self.host)?, self.wanted);
        ensure!(got == [wanted, 0], "{got:?} wanted and unwanted packets came through, not [{wanted}, 0]");
        Ok(())
    }
}
