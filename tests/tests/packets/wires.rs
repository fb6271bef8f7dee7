//! Real frames through the real daemon, in every mode and on a link without headers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use inplay_tests::tcp_flags::{ACK, RST};
use inplay_tests::{CommandExt, Daemon, Netns, Packet, ethernet, patience, tagged, veth, wait_for};

use crate::filter::{HOSTS, at};
use crate::reject::as_sent;

const POLICY: &str = r#"
default drop
drop vlan 7 name "vlan"
drop mac 02:00:00:00:00:66 name "mac"
reject dport 113 name "ident"
accept state established name "answers"
accept in { b0, tun0 } proto udp dport 53 name "dns"
"#;

/// A sender, and a filtered host that owns the local addresses and has a socket on port 53.
struct Wire {
    sender: Netns,
    host: Netns,
    daemon: Daemon,
    dns: UdpSocket,
}

fn serve(host: &Netns, interface: &str, mode: &str) -> (Daemon, UdpSocket) {
    host.address(interface, &["192.0.2.9/24", "2001:db8::9/64"]);
    let dns = host.bind(|| UdpSocket::bind("[::]:53"));
    dns.set_read_timeout(Some(patience())).unwrap();
    (Daemon::start(host, POLICY, &["--iface", interface, "--mode", mode]), dns)
}

impl Wire {
    fn new(mode: &str) -> Self {
        let (sender, host) = (Netns::new(), Netns::new());
        veth((&sender, "a0"), (&host, "b0"));
        sender.ip("link set a0 address 02:00:00:00:00:01");
        host.ip("link set b0 address 02:00:00:00:00:02");
        // A veth takes what XDP sends back only with GRO on.
        sender.sh("ethtool -K a0 gro on && ethtool -K a0 tx off >/dev/null");
        host.sh("ethtool -K b0 rxvlan off txvlan off");
        for (remote, local) in HOSTS {
            host.ip(&format!("neighbour add {remote} lladdr 02:00:00:00:00:01 dev b0"));
            sender.ip(&format!("neighbour add {local} lladdr 02:00:00:00:00:02 dev a0"));
        }
        if mode == "native" {
            sender.take_xdp_answers("a0");
        }
        let (daemon, dns) = serve(&host, "b0", mode);
        Self { sender, host, daemon, dns }
    }

    #[track_caller]
    fn expect_packets(&self, rule: &str, packets: u64) {
        wait_for(&format!("{rule} to count {packets}"), || self.daemon.packets(rule) >= packets);
        assert_eq!(self.daemon.packets(rule), packets, "{rule}");
    }
}

fn query(remote: &str, local: &str, text: &str) -> Packet {
    Packet::udp(at(remote, 4000), at(local, 53)).payload(text.as_bytes())
}

#[track_caller]
fn expect_datagram(socket: &UdpSocket, text: &str) {
    let mut buffer = [0; 4096];
    let len = socket.recv(&mut buffer).unwrap_or_else(|error| panic!("{text:?} did not arrive: {error}"));
    assert_eq!(String::from_utf8_lossy(&buffer[..len]), text);
}

/// What holds on every link. `send` takes an IP packet, and `answer` waits for one.
fn judges_ip(host: &Netns, dns: &UdpSocket, send: impl Fn(&Packet, &[u8]), answer: impl Fn(&[u8]) -> bool) {
    let whole = |packet: Packet| send(&packet, &packet.ip());
    for (remote, local) in HOSTS {
        let client = host.bind(|| UdpSocket::bind(at(local, 5000)));
        client.set_read_timeout(Some(patience())).unwrap();
        let reply = |text: &str| Packet::udp(at(remote, 123), at(local, 5000)).payload(text.as_bytes());
        whole(reply("unasked"));
        whole(query(remote, local, "plain"));
        expect_datagram(dns, "plain");
        client.send_to(b"time?", at(remote, 123)).unwrap();
        whole(reply("asked"));
        expect_datagram(&client, "asked");

        whole(query(remote, local, "dressed").options(&[1; 8]).extension(60));
        expect_datagram(dns, "dressed");
        let text = "fragments ".repeat(300);
        let large = query(remote, local, &text);
        large.fragments(1200).iter().rev().for_each(|fragment| send(&large, fragment));
        expect_datagram(dns, &text);

        whole(Packet::tcp(at(remote, 4000), at(local, 113)));
        let reset = Packet::tcp(at(local, 113), at(remote, 4000)).flags(RST | ACK).sequence(0, 2);
        assert!(answer(&as_sent(&reset)), "no reset");
        let probe = Packet::udp(at(remote, 4000), at(local, 113));
        let (kind, code) = if remote.contains(':') { (1, 4) } else { (3, 3) };
        whole(probe.clone());
        assert!(
            answer(&as_sent(&Packet::icmp(local, remote, kind, code).payload(&probe.ip()))),
            "no unreachable"
        );
    }
}

fn judges_ethernet(mode: &str) {
    let wire = Wire::new(mode);
    let socket = wire.sender.packet_socket("a0");
    let answer = |ip: &[u8]| socket.find(patience(), |frame| frame[14..] == *ip).is_some();
    judges_ip(&wire.host, &wire.dns, |packet, ip| socket.send(&packet.frame_around(ip)), answer);

    for (remote, local) in HOSTS {
        let frame = query(remote, local, "refused").frame();
        socket.send(&tagged(&frame, 0x8100, 7));
        socket.send(&tagged(&tagged(&frame, 0x8100, 8), 0x88a8, 7));
        socket.send(&tagged(&tagged(&frame, 0x8100, 7), 0x88a8, 0));
        socket.send(&(0..3).fold(frame.clone(), |frame, _| tagged(&frame, 0x8100, 0)));
        socket.send(&query(remote, local, "refused").macs([2, 0, 0, 0, 0, 0x66], [2, 0, 0, 0, 0, 2]).frame());
        socket.send(&query(remote, local, "priority").vlan(0).frame());
        expect_datagram(&wire.dns, "priority");
    }
    let lldp = wire.host.packet_socket("b0").only(0x88cc);
    socket.send(&ethernet([2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1], 0x88cc, &[0; 46]));
    assert!(lldp.recv(patience()).is_some(), "what is not IP did not pass");
    for (rule, packets) in [("vlan", 6), ("mac", 2), ("ident", 4), ("answers", 2), ("dns", 8)] {
        wire.expect_packets(rule, packets);
    }
}

#[test]
fn in_native_mode() {
    judges_ethernet("native");
}

#[test]
fn in_generic_mode() {
    judges_ethernet("generic");
}

#[test]
fn in_tc_mode() {
    judges_ethernet("tc");
}

#[test]
fn on_tun() {
    let host = Netns::new();
    let tun = host.tun("tun0");
    let (daemon, dns) = serve(&host, "tun0", "auto");
    let answer = |ip: &[u8]| std::iter::from_fn(|| tun.recv(patience())).any(|packet| packet == ip);
    judges_ip(&host, &dns, |_, ip| tun.send(ip), answer);
    assert_eq!(["ident", "answers", "dns"].map(|rule| daemon.packets(rule)), [4, 2, 6]);
}

/// A veth hands TCP's large, non-linear packets to TC as they are.
#[test]
fn a_bulk_transfer_at_tc_is_measured_and_counted_by_segment() {
    const BYTES: usize = 1 << 20;
    let wire = Wire::new("tc");
    wire.sender.sh("ethtool -K a0 tx on sg on tso on >/dev/null");
    wire.sender.address("a0", &["192.0.2.1/24"]);
    wire.daemon.write_policy("default drop\naccept proto tcp length 0-1500 name \"web\"");
    wire.host.inplay(["reload"]).succeed();
    let listener = wire.host.bind(|| TcpListener::bind("192.0.2.9:80"));
    let mut client =
        wire.sender.run(|| TcpStream::connect_timeout(&at("192.0.2.9", 80), patience())).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(patience())).unwrap();
    std::thread::spawn(move || client.write_all(&vec![7; BYTES]));
    server.read_exact(&mut vec![0; BYTES]).unwrap();
    let frames: u64 = wire.host.attribute("b0", "statistics/rx_packets").parse().unwrap();
    let segments = wire.daemon.packets("web");
    assert!(
        segments >= (BYTES / 1448) as u64 && frames < segments / 2,
        "{segments} segments in {frames} frames"
    );
}

/// A local sender leaves its checksum to the next device, and an answer must not inherit that request.
#[test]
fn an_answer_at_tc_to_an_unfinished_checksum_is_sound() {
    let wire = Wire::new("tc");
    wire.sender.sh("ethtool -K a0 tx on >/dev/null");
    wire.host.sh("ethtool -K b0 tx off >/dev/null");
    wire.sender.address("a0", &["192.0.2.1/24", "2001:db8::1/64"]);
    for (_, local) in HOSTS {
        let refused = std::io::ErrorKind::ConnectionRefused;
        let connected = wire.sender.run(|| TcpStream::connect_timeout(&at(local, 113), patience()));
        assert_eq!(connected.unwrap_err().kind(), refused);
        let socket = wire.sender.run(|| UdpSocket::bind("[::]:0")).unwrap();
        socket.set_read_timeout(Some(patience())).unwrap();
        socket.connect(at(local, 113)).unwrap();
        socket.send(b"who?").unwrap();
        assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), refused);
    }
}
