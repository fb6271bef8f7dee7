//! Real frames over veth, between sealed hosts.
//!
//! A receiver owns every address, and counts and discards what its filters accept. A frame's
//! source MAC says whether it should get that far, so two counters check every verdict.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use inplay_tests::{Netns, veth};
use socket2::{Domain, Socket, Type};

use crate::packet::{Mac, Macs};
use crate::tools::{Package, install, output};
use crate::trace::{CHUNK, Trace};
use crate::work::{Chain, only_interface};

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

/// How far packets get in a host, if its filters accept them.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    BeforeRouting,
    /// Past the filters of a chain, but not so far that conntrack keeps their flows.
    After(Chain),
}

impl From<Chain> for End {
    fn from(chain: Chain) -> Self {
        Self::After(chain)
    }
}

/// Makes `host` the owner of all addresses, and the end of every packet that its filters accept.
pub fn make_sink(host: &Netns, counted: &[Mac]) -> Result<()> {
    own_all_addresses(host);
    end_traffic(host, End::BeforeRouting, counted)
}

fn own_all_addresses(host: &Netns) {
    host.ip("-4 route add local default dev lo");
    host.ip("-6 route add local default dev lo");
}

fn end_traffic(host: &Netns, end: End, counted: &[Mac]) -> Result<()> {
    install(&[NFTABLES])?;
    let rule = |mac: &Mac| format!("ether saddr {} counter drop;", mac_text(*mac));
    let rules: String = counted.iter().map(rule).collect();
    let chain = |name: &str, hook: &str, priority: &str, rules: &str| {
        format!("chain {name} {{ type filter hook {hook} priority {priority}; policy drop; {rules} }};")
    };
    let last = |[counted, other]: [&str; 2]| {
        let ends = chain("sink", counted, "1000000", &rules) + &chain("other", other, "1000000", "");
        ends + &chain("silence", "output", "-1000000", "")
    };
    let chains = match end {
        End::BeforeRouting => chain("sink", "prerouting", "mangle", &rules),
        End::After(Chain::Input) => last(["input", "forward"]),
        End::After(Chain::Forward) => last(["forward", "input"]),
    };
    let script = format!("table inet sink; delete table inet sink; table inet sink {{ {chains} }}");
    output(host.command("nft").arg(script)).map(drop)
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
    end: End,
    /// By interface: its sender, and the host's address on it.
    links: Vec<(Sender, Mac)>,
    /// The frames of each system call, with their interface.
    batches: Vec<(usize, Vec<Vec<u8>>)>,
    next: usize,
    /// How many of the frames sent so far should have been accepted.
    wanted: u64,
}

impl Wire {
    pub fn new() -> Result<Self> {
        Self::to(End::BeforeRouting, &only_interface())
    }

    pub fn to(end: End, interfaces: &[String]) -> Result<Self> {
        let (source, host) = (Netns::quiet(), Netns::new());
        let link = |(at, name): (usize, &String)| {
            veth((&source, &format!("out{at}")), (&host, name));
            Ok((Sender::new(&source, &format!("out{at}"))?, host.mac(name)))
        };
        let links = interfaces.iter().enumerate().map(link).collect::<Result<_>>()?;
        for name in ["accept_local", "route_localnet"] {
            host.sysctl(&format!("net.ipv4.conf.all.{name}"), "1");
        }
        host.sysctl("net.netfilter.nf_conntrack_checksum", "0");
        if end == End::After(Chain::Forward) {
            make_sink(&source, &[])?;
            veth((&source, "back"), (&host, "onward"));
            for family in [4, 6] {
                host.sysctl(&format!("net.ipv{family}.conf.all.forwarding"), "1");
                host.ip(&format!("-{family} route add default dev onward"));
            }
        } else {
            own_all_addresses(&host);
        }
        let wire = Self { host, end, links, batches: Vec::new(), next: 0, wanted: 0 };
        wire.end_traffic().map(|()| wire)
    }

    /// Puts the chain that counts and discards packets in place, afresh.
    pub fn end_traffic(&self) -> Result<()> {
        end_traffic(&self.host, self.end, &[WANTED, UNWANTED])
    }

    /// A wire with one interface takes all packets on that.
    pub fn load(&mut self, trace: &Trace) {
        let batches =
            trace.packets.chunks(BATCH).zip(trace.verdicts.chunks(BATCH)).map(|(packets, verdicts)| {
                let interface = packets[0].interface % self.links.len();
                let frames = packets.iter().zip(verdicts).map(|(packet, verdict)| {
                    let from = if verdict.accepts { WANTED } else { UNWANTED };
                    packet.frame(trace.family, Macs { to: self.links[interface].1, from })
                });
                (interface, frames.collect())
            });
        (self.batches, self.next) = (batches.collect(), 0);
    }

    /// Sends another part of the trace, from another chunk than the last.
    pub fn batch(&mut self) -> Result<Batch> {
        let (interface, frames) = &self.batches[self.next];
        let wanted = frames.iter().filter(|frame| frame[6..12] == WANTED).count();
        self.wanted += wanted as u64;
        self.next = (self.next + CHUNK / BATCH + 1) % self.batches.len();
        Ok(Batch { ns: self.links[*interface].0.send(frames)?, wanted: wanted as f64 / BATCH as f64 })
    }

    /// Fails unless exactly the packets that should be accepted have come through.
    pub fn check(&self) -> Result<()> {
        let (got, wanted) = (sunk(&self.host)?, self.wanted);
        ensure!(got == [wanted, 0], "{got:?} wanted and unwanted packets came through, not [{wanted}, 0]");
        Ok(())
    }
}
