//! The kernel's own stack vouches for the fixtures.

use std::net::UdpSocket;
use std::path::Path;

use inplay_tests::{Netns, Packet, patience, veth};

fn listen(host: &Netns) -> impl Fn() -> Vec<u8> {
    let socket = host.bind(|| UdpSocket::bind("[::]:53"));
    socket.set_read_timeout(Some(patience())).unwrap();
    move || {
        let mut buffer = [0; 4096];
        let length = socket.recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    }
}

const ENDS: [(&str, &str); 2] = [("10.0.0.1:9", "10.0.0.2:53"), ("[fd00::1]:9", "[fd00::2]:53")];

#[test]
fn the_stack_takes_built_frames_and_reassembles_their_fragments() {
    let (sender, receiver) = (Netns::quiet(), Netns::new());
    veth((&sender, "a0"), (&receiver, "b0"));
    receiver.address("b0", &["10.0.0.2/24", "fd00::2/64"]);
    let (wire, received) = (sender.packet_socket("a0"), listen(&receiver));
    for (from, to) in ENDS {
        let packet = Packet::udp(from, to).macs(sender.mac("a0"), receiver.mac("b0"));
        wire.send(&packet.clone().options(&[1; 4]).extension(0).extension(60).payload(b"odd").frame());
        assert_eq!(received(), b"odd");
        let large = packet.payload(&[7; 3000]);
        large.fragments(1200).iter().for_each(|piece| wire.send(&large.frame_around(piece)));
        assert_eq!(received(), [7; 3000]);
    }
}

#[test]
fn a_tun_device_carries_bare_packets_both_ways() {
    let host = Netns::new();
    let tun = host.tun("tun0");
    host.address("tun0", &["10.0.0.2/24", "fd00::2/64"]);
    let questions = [
        (Packet::tcp("10.0.0.1:9", "10.0.0.2:1"), 9, 6),
        (Packet::icmp("10.0.0.1", "10.0.0.2", 8, 0).echo(1, 1), 9, 1),
        (Packet::tcp("[fd00::1]:9", "[fd00::2]:1"), 6, 6),
    ];
    for (question, offset, protocol) in questions {
        tun.send(&question.ip());
        let mut answers = std::iter::from_fn(|| tun.recv(patience()));
        assert!(answers.any(|answer| answer[offset] == protocol), "no answer to {question:?}");
    }
}

#[test]
fn a_host_keeps_its_files_to_itself() {
    let (one, other) = (Netns::new(), Netns::new());
    for path in ["/run/mine", "/var/lib/mine", "/sys/fs/bpf/mine"] {
        one.sh(&format!("mkdir {path}"));
        let exists = || Path::new(path).exists();
        assert_eq!((one.run(exists), other.run(exists), exists()), (true, false, false), "{path}");
    }
}
