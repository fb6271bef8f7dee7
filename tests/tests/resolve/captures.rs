//! `inplay resolve --pcap`, on captures that are built here byte by byte.

use std::io::Write;

use fastrand::Rng;
use inplay::explain::{Capture, CaptureError};
use inplay_tests::{CommandExt, Packet, ethernet};
use serde_json::json;

use crate::{directory, inplay_in};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ETHERNET: u32 = 1;

fn ssh() -> Packet {
    Packet::tcp("192.0.2.1:4000", "192.0.2.9:22").ttl(64).macs(MAC, [2; 6])
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A pcap file that keeps at most `snap` bytes of each frame.
fn pcap(link: u32, snap: usize, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, snap as u32, link]);
    for frame in frames {
        let kept = &frame[..frame.len().min(snap)];
        file.extend([&words(&[0, 0, kept.len() as u32, frame.len() as u32]), kept].concat());
    }
    file
}

/// A pcapng section with one Ethernet device, whose name has four bytes.
fn pcapng(device: &[u8; 4], frame: &[u8]) -> Vec<u8> {
    let block = |kind, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(&[kind, length]), body, words(&[length])].concat()
    };
    let length = frame.len() as u32;
    [
        block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX])),
        block(1, words(&[ETHERNET, 0, 0x0004_0002, u32::from_le_bytes(*device), 0])),
        block(6, [&words(&[0, 0, 0, length, length]), frame].concat()),
    ]
    .concat()
}

/// Each format's capture of [`ssh`], and the clauses with which it reads.
fn formats() -> Vec<(Vec<u8>, &'static str)> {
    let ip = ssh().ip();
    let cooked = [&[0, 0, 0, 1, 0, 6][..], &MAC, &[0, 0, 8, 0], &ip].concat();
    let cooked2 = [&[8, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6][..], &MAC, &[0, 0], &ip].concat();
    let cooked_tun = [&[0, 0, 0xff, 0xfe, 0, 0][..], &[0; 8], &[8, 0], &ip].concat();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(&pcap(ETHERNET, 999, &[ssh().frame()])).unwrap();
    vec![
        (pcap(ETHERNET, 999, &[ssh().vlan(7).frame()]), "vlan 7 mac 02:00:00:00:00:01"),
        (packed.finish().unwrap(), "mac 02:00:00:00:00:01"),
        (pcapng(b"wan0", &ssh().frame()), "in wan0 mac 02:00:00:00:00:01"),
        (pcap(113, 999, &[cooked]), "mac 02:00:00:00:00:01"),
        (pcap(276, 999, &[cooked2]), "mac 02:00:00:00:00:01"),
        (pcap(113, 999, &[cooked_tun]), "mac none"),
        (pcap(0, 999, &[[&[2, 0, 0, 0][..], &ip].concat()]), "mac none"),
        (pcap(101, 999, &[ip]), "mac none"),
    ]
}

#[test]
fn every_format_gives_the_packet() {
    for (file, clauses) in formats() {
        let frames = Capture::new(&file[..]).unwrap().map(|frame| frame.unwrap().unwrap().to_string());
        let expected = format!("tcp 192.0.2.1:4000 > 192.0.2.9:22 {clauses} length 40");
        assert_eq!(frames.collect::<Vec<_>>(), [expected]);
    }
}

#[test]
fn captures_and_records_larger_than_the_buffer_are_read() {
    let mut frames = vec![ssh().payload(&[0; 1400]).frame(); 500];
    frames[250].resize(200_000, 0);
    let file = pcap(ETHERNET, 262_144, &frames);
    assert_eq!(Capture::new(&file[..]).unwrap().filter(|frame| matches!(frame, Ok(Ok(_)))).count(), 500);
}

#[test]
fn what_big_tcp_merged_is_read_like_any_packet() {
    let unmeasured = |packet: Packet, length_at: usize, size| {
        let mut frame = packet.frame();
        frame[length_at..length_at + 2].fill(0);
        frame.resize(size, 0);
        frame
    };
    let ipv6 = unmeasured(Packet::tcp("[2001:db8::1]:4000", "[2001:db8::9]:22"), 18, 70_054);
    let mut jumbogram = [&ipv6[..54], &[6, 0, 0xc2, 4], &70_008_u32.to_be_bytes(), &ipv6[54..]].concat();
    jumbogram[20] = 0;
    let frames = [unmeasured(ssh(), 16, 70_000), ipv6, jumbogram, unmeasured(ssh(), 16, 1500)];
    let policy = b"default drop\naccept proto tcp dport 22 length 65535";
    let files = directory(&[("p", policy), ("c", &pcap(ETHERNET, 128, &frames))]);
    let report = inplay_in(&files, &["resolve", "p", "--pcap", "c", "--json"]).json();
    let verdicts: Vec<_> =
        report["frames"].as_array().unwrap().iter().map(|frame| &frame["verdict"]).collect();
    assert_eq!(verdicts, ["accept", "accept", "accept", "drop"]);
}

#[test]
fn damaged_captures_end_without_a_panic() {
    let mut rng = Rng::with_seed(3);
    let mut refused = 0;
    for (file, _) in formats() {
        for _ in 0..150 {
            let mut file = file.clone();
            let at = rng.usize(..file.len());
            if rng.bool() {
                file.truncate(at)
            } else {
                file[at] = rng.u8(..)
            }
            let frames = Capture::new(&file[..]).and_then(|capture| capture.collect::<Result<Vec<_>, _>>());
            refused += usize::from(frames.is_err());
        }
    }
    assert!((300..1100).contains(&refused), "{refused}");
}

#[test]
fn a_block_shorter_than_any_is_damage() {
    let file = [pcapng(b"wan0", &ssh().frame()), words(&[0x8000_0001, 8, 0, 0])].concat();
    let frames: Vec<_> = Capture::new(&file[..]).unwrap().collect();
    assert!(matches!(frames[..], [Ok(Ok(_)), Err(CaptureError::Damaged)]), "{frames:?}");
}

#[test]
fn each_frame_gets_a_verdict() {
    let policy = b"default drop\naccept in wan0 state established dport 22\nreject dport 22";
    let frames = [
        ssh().payload(&[0; 500]).frame(),
        Packet::udp("192.0.2.1:1", "192.0.2.9:53").frame(),
        ethernet([0xff; 6], MAC, 0x0806, &[0; 28]),
        ssh().frame()[..30].to_vec(),
        Packet::tcp("[2001:db8::1]:1", "[2001:db8::2]:22").frame(),
    ];
    let capture = pcap(ETHERNET, 60, &frames);
    let files = directory(&[("p", policy), ("c", &capture), ("cut", &capture[..capture.len() - 1])]);

    let report =
        inplay_in(&files, &["resolve", "p", "--pcap", "c", "in wan0 state established", "--json"]).json();
    let verdicts: Vec<_> =
        report["frames"].as_array().unwrap().iter().map(|frame| &frame["verdict"]).collect();
    assert_eq!(verdicts, ["accept", "drop", "pass", "drop", "unknown"]);
    assert_eq!(
        report["totals"],
        json!({"frames": 5, "accept": 1, "drop": 2, "reject": 0, "pass": 1, "unknown": 1})
    );
    assert_eq!((&report["rules"][0]["line"], &report["rules"][0]["packets"]), (&json!(2), &json!(1)));

    let cut = inplay_in(&files, &["resolve", "p", "--pcap", "cut"]).exits(2);
    assert!(cut.stdout.contains("frames 4, drop 2, pass 1, reject 1"), "{}", cut.stdout);
    assert!(
        cut.stderr.contains("state new") && cut.stderr.contains("ends inside a record"),
        "{}",
        cut.stderr
    );
    assert!(inplay_in(&files, &["resolve", "p", "--pcap", "p"]).exits(2).stderr.contains("neither pcap"));
}
