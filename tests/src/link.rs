//! Links between test hosts, and raw access to them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::{Daemon, Netns, wait_for};

/// Room for the largest packet, with its link header.
const LARGEST: usize = 66_000;

/// Joins two hosts by a veth pair, and returns once both ends carry traffic.
#[track_caller]
pub fn veth((left, left_name): (&Netns, &str), (right, right_name): (&Netns, &str)) {
    left.ip(&format!("link add {left_name} up type veth peer name {right_name} netns {}", right.path()));
    right.ip(&format!("link set {right_name} up"));
    left.wait_until_up(left_name);
    right.wait_until_up(right_name);
}

impl Netns {
    /// Waits for an interface's carrier to take effect; until then the kernel discards what it sends.
    #[track_caller]
    pub fn wait_until_up(&self, interface: &str) {
        wait_for(&format!("{interface} to come up"), || {
            let link = self.ip(&format!("link show dev {interface}"));
            !link.contains("NO-CARRIER") && !link.contains("state DOWN")
        });
    }

    /// Lets a veth receive what native XDP at its other end sends back. On Linux 6.1 that takes an XDP
    /// program at this end too, so this leaves one that accepts everything.
    #[track_caller]
    pub fn take_xdp_answers(&self, interface: &str) {
        Daemon::start(self, "default accept", &["--iface", interface, "--mode", "native"]).kill();
    }

    #[track_caller]
    pub fn packet_socket(&self, interface: &str) -> PacketSocket {
        let index = self.ifindex(interface);
        self.run(|| PacketSocket::open(index)).expect("cannot open a packet socket")
    }

    /// Makes a tun device, up, which lasts as long as the result.
    #[track_caller]
    pub fn tun(&self, name: &str) -> Tun {
        self.tun_or_tap(name, libc::IFF_TUN)
    }

    /// The same with Ethernet headers.
    #[track_caller]
    pub fn tap(&self, name: &str) -> Tun {
        self.tun_or_tap(name, libc::IFF_TAP)
    }

    #[track_caller]
    fn tun_or_tap(&self, name: &str, kind: libc::c_int) -> Tun {
        let tun = self.run(|| Tun::open(name, kind)).expect("cannot make a tun device");
        self.ip(&format!("link set {name} up"));
        tun
    }
}

/// Sends frames out of an interface, and reads those that arrive on it.
///
/// It reads after XDP but before TC ingress, so it sees frames that a filter in TC mode goes on to drop,
/// unless it is made by [`PacketSocket::only`]. The kernel removes the outer VLAN tag of what it reads.
#[derive(Debug)]
pub struct PacketSocket {
    socket: Socket,
    index: u32,
}

impl PacketSocket {
    fn open(index: u32) -> io::Result<Self> {
        // With no protocol it receives nothing until it is bound to the one interface.
        let this = Self { socket: Socket::new(Domain::PACKET, Type::RAW, None)?, index };
        this.set_option(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        this.set_option(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, 16 << 20)?;
        this.bind(libc::ETH_P_ALL as u16)?;
        Ok(this)
    }

    /// Narrows it to one EtherType. It then reads after TC ingress, as the stack does.
    pub fn only(self, ether_type: u16) -> Self {
        self.bind(ether_type).expect("cannot bind the packet socket");
        self.drain(Duration::ZERO);
        self
    }

    fn bind(&self, ether_type: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ether_type.to_be(),
            sll_ifindex: self.index.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and length describe `address`, which outlives the call.
        checked(unsafe { libc::bind(self.socket.as_raw_fd(), (&raw const address).cast(), length) })
    }

    fn set_option(&self, level: i32, name: i32, value: i32) -> io::Result<()> {
        let (socket, length) = (self.socket.as_raw_fd(), size_of_val(&value) as libc::socklen_t);
        // SAFETY: the pointer and length describe `value`, which outlives the call.
        checked(unsafe { libc::setsockopt(socket, level, name, (&raw const value).cast(), length) })
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        self.try_send(frame).expect("cannot send the frame");
    }

    /// Fails with `ENOBUFS` when the link has no room.
    pub fn try_send(&self, frame: &[u8]) -> io::Result<()> {
        self.socket.send(frame).map(drop)
    }

    /// The next frame to arrive within `timeout`.
    pub fn recv(&self, timeout: Duration) -> Option<Vec<u8>> {
        read_within(&self.socket, self.socket.as_fd(), timeout)
    }

    /// The next frame within `timeout` that is `wanted`; others are discarded.
    pub fn find(&self, timeout: Duration, mut wanted: impl FnMut(&[u8]) -> bool) -> Option<Vec<u8>> {
        let deadline = Instant::now() + timeout;
        std::iter::from_fn(|| self.recv(deadline.saturating_duration_since(Instant::now())))
            .find(|frame| wanted(frame))
    }

    /// Every frame that arrives until the link has been silent for `silence`.
    pub fn drain(&self, silence: Duration) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.recv(silence)).collect()
    }
}

/// The far end of a tun device, which carries bare IP packets, or of a tap device.
#[derive(Debug)]
pub struct Tun(File);

impl Tun {
    fn open(name: &str, kind: libc::c_int) -> io::Result<Self> {
        assert!(name.len() < libc::IFNAMSIZ, "{name} is too long for an interface");
        let file = File::options().read(true).write(true).open("/dev/net/tun")?;
        let ifru_flags = (kind | libc::IFF_NO_PI) as i16;
        // SAFETY: `ifreq` is plain data, for which all zeroes is a value.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_ifru.ifru_flags = ifru_flags;
        for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *slot = byte as libc::c_char;
        }
        // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
        checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
        Ok(Self(file))
    }

    /// Changes what kind of link the device claims to be, to one of `ARPHRD_*`. It must be down.
    #[track_caller]
    pub fn set_type(&self, kind: u16) {
        // SAFETY: TUNSETLINK takes a number.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNSETLINK, libc::c_ulong::from(kind)) })
            .expect("cannot change the link's type");
    }

    /// Makes a packet arrive on the device.
    #[track_caller]
    pub fn send(&self, packet: &[u8]) {
        (&self.0).write_all(packet).expect("cannot write to the tun device");
    }

    /// The next packet that the host sends out of the device within `timeout`.
    pub fn recv(&self, timeout: Duration) -> Option<Vec<u8>> {
        read_within(&self.0, self.0.as_fd(), timeout)
    }
}

fn checked(result: i32) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn read_within(mut source: impl Read, descriptor: BorrowedFd, timeout: Duration) -> Option<Vec<u8>> {
    let mut wanted = libc::pollfd { fd: descriptor.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let milliseconds = timeout.as_millis().try_into().unwrap_or(i32::MAX);
    // SAFETY: the pointer is to one `pollfd`, which outlives the call.
    checked(unsafe { libc::poll(&raw mut wanted, 1, milliseconds) }).expect("cannot poll the link");
    (wanted.revents != 0).then(|| {
        let mut buffer = [0; LARGEST];
        let length = source.read(&mut buffer).expect("cannot read from the link");
        buffer[..length].to_vec()
    })
}
