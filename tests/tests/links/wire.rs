//! Finds out what a filter lets through, without waiting for what it does not.

use std::time::Duration;

use inplay_tests::{Netns, Packet, PacketSocket, ethernet, patience};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// Not IP, so it passes any policy.
const MARKER: u16 = 0x88b5;
/// LLDP's address, which no bridge forwards.
pub const LINK_LOCAL: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 0x0e];
const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// A policy that accepts UDP to these ports and nothing else.
pub fn allowing(ports: &[u16]) -> String {
    let rules = ports.iter().map(|port| format!("accept proto udp dport {port} name \"port {port}\"\n"));
    format!("default drop\n{}", rules.collect::<String>())
}

/// From one host's interface to the stack behind another's.
pub struct Wire {
    sender: PacketSocket,
    packets: PacketSocket,
    markers: PacketSocket,
    destination: [u8; 6],
}

impl Wire {
    pub fn new((from, out): (&Netns, &str), (to, into): (&Netns, &str)) -> Self {
        Self {
            sender: from.packet_socket(out).only(MARKER),
            packets: to.packet_socket(into).only(libc::ETH_P_IP as u16),
            markers: to.packet_socket(into).only(MARKER),
            destination: to.mac(into),
        }
    }

    /// Addresses its frames to another station, or to a group.
    pub fn to(self, destination: [u8; 6]) -> Self {
        Self { destination, ..self }
    }

    pub fn packet(&self, port: u16) -> Packet {
        Packet::udp("10.9.0.1:4000", format!("10.9.0.2:{port}")).macs(SENDER, self.destination)
    }

    /// Sends `packets`, and returns the destination ports of those that arrive.
    pub fn deliver(&self, packets: &[Packet]) -> Vec<u16> {
        // Frames sent from one CPU stay in order, so the marker arrives after all that will.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut cpu = CpuSet::new();
                cpu.set(sched_getcpu().unwrap()).unwrap();
                sched_setaffinity(Pid::from_raw(0), &cpu).unwrap();
                packets.iter().for_each(|packet| self.sender.send(&packet.frame()));
                self.sender.send(&ethernet(self.destination, SENDER, MARKER, &[0; 46]));
            });
        });
        self.markers.recv(patience()).expect("the link is dead");
        let frames = self.packets.drain(Duration::ZERO);
        let ours = frames.iter().filter(|frame| frame[26..30] == [10, 9, 0, 1]);
        ours.map(|frame| u16::from_be_bytes([frame[36], frame[37]])).collect()
    }

    /// Which of the UDP ports 1 to 4 are open.
    pub fn open(&self) -> Vec<u16> {
        self.deliver(&[1, 2, 3, 4].map(|port| self.packet(port)))
    }
}
