//! ClassBench sets and routing tables.

use std::path::Path;

use inplay_config::Error;
use inplay_config::import::{Imported, classbench, routes};

use crate::{assert_says, refusal};

pub const CLASSBENCH: &str = "\
@192.0.2.0/24\t198.51.100.7/32\t0 : 65535\t80 : 89\t0x06/0xFF\t0x0200/0x1200\t
@0.0.0.0/0\t0.0.0.0/0\t0 : 65535\t0 : 65535\t0x00/0x00\t0x0000/0x0000
@0.0.0.0/0 10.0.0.0/8 53:53 0:65535 0x00/0x00
@10.0.0.0/8 0.0.0.0/0 1 : 2 3 : 4 0x07/0xFF
@2001:db8::/32 ::/0 0 : 65535 0 : 65535 0x10/0xFE
";

pub const IP_ROUTE: &str = "\
default via 192.0.2.1 dev eth0 proto dhcp src 192.0.2.9 metric 100
10.0.0.0/8 proto static
\tnexthop via 192.0.2.3 dev eth0 weight 2
\tnexthop via 192.0.2.2 dev eth0 weight 1
\tnexthop via 192.0.2.4 dev eth0 weight 1 dead linkdown
blackhole 10.1.0.0/16
unreachable 10.2.0.0/16
192.0.2.0/24 dev eth0 proto kernel scope link src 192.0.2.9
local 192.0.2.9 dev eth0 table local proto kernel scope host
default via inet6 fe80::1 dev eth1 metric 50
default dev ppp0 metric 1024 pref medium
default from 2001:db8::/48 via fe80::2 dev eth1 metric 2000 pref medium
";

pub const CEF: &str = "\
core#show ip cef
Prefix               Next Hop             Interface
0.0.0.0/0            no route
10.0.0.0/8           attached             Null0
192.0.2.0/24         attached             Vlan2
192.0.2.9/32         receive
198.51.100.0/24      192.0.2.1            Vlan2
                     192.0.2.2            Vlan2
";

fn from_classbench(text: &str) -> Result<Imported, Error> {
    classbench::parse([(Path::new("in"), text)])
}

fn from_routes(text: &str) -> Result<Imported, Error> {
    routes::parse([(Path::new("in"), text)])
}

fn rules(imported: &Imported) -> Vec<String> {
    imported.policy.rules.iter().map(ToString::to_string).collect()
}

#[test]
fn classbench_actions_alternate_and_losses_are_reported() {
    let imported = from_classbench(CLASSBENCH).unwrap();
    let expected = [
        "drop proto tcp from 192.0.2.0/24 to 198.51.100.7 dport 80-89",
        "accept family ipv4",
        "drop to 10.0.0.0/8 sport 53",
        "accept proto 7 from 10.0.0.0/8",
        "drop proto { 16, udp } from 2001:db8::/32",
    ];
    assert_eq!(rules(&imported), expected);
    let notes = [
        "in:1: flags, in the sixth field, are left out",
        "in:4: ports are left out, since the protocol has none",
        "in:3: ports with any protocol match only TCP, UDP and SCTP",
    ];
    assert_eq!(imported.notes, notes);
}

#[test]
fn ip_route_output_keeps_every_kind_of_route() {
    let imported = from_routes(IP_ROUTE).unwrap();
    let expected = [
        "via \"fe80::2 eth1\" from 2001:db8::/48 to ::/0",
        "via \"192.0.2.2 eth0, 192.0.2.3 eth0 weight 2\" to 10.0.0.0/8",
        "drop to 10.1.0.0/16",
        "reject to 10.2.0.0/16",
        "via \"attached eth0\" to 192.0.2.0/24",
        "via \"fe80::1 eth1\" to 0.0.0.0/0",
        "via \"192.0.2.1 eth0\" to 0.0.0.0/0",
        "via \"attached ppp0\" to ::/0",
    ];
    assert_eq!(rules(&imported), expected);
    assert_eq!(imported.notes, ["in:9: a route of a table other than main is left out"]);
}

#[test]
fn a_cef_listing_has_continued_lines() {
    let expected = [
        "drop to 0.0.0.0/0",
        "drop to 10.0.0.0/8",
        "via \"attached Vlan2\" to 192.0.2.0/24",
        "via \"receive\" to 192.0.2.9",
        "via \"192.0.2.1 Vlan2, 192.0.2.2 Vlan2\" to 198.51.100.0/24",
    ];
    assert_eq!(rules(&from_routes(CEF).unwrap()), expected);
}

#[test]
fn ties_go_by_protocol_before_metric() {
    let lines = ["f default", "e RIP 1", "d is-is", "c ospf 20", "b eigrp 90", "a static 200"];
    let imported = from_routes(&lines.map(|rest| format!("10.0.0.0/8 {rest}\n")).concat()).unwrap();
    assert_eq!(
        rules(&imported),
        ["a", "b", "c", "d", "e", "f"].map(|hop| format!("via \"{hop}\" to 10.0.0.0/8"))
    );
    assert_says(&imported.notes[0], "Linux would take it");
}

#[test]
fn colours_are_ignored() {
    let imported = from_routes("\x1b[35m10.0.0.0/8 \x1b[0mdev \x1b[1;36meth0\x1b[m").unwrap();
    assert_eq!(rules(&imported), ["via \"attached eth0\" to 10.0.0.0/8"]);
}

#[test]
fn a_bare_prefix_is_reported() {
    let imported = from_routes("10.0.0.0/8\n2001:db8::/32\n").unwrap();
    assert_eq!(imported.notes, ["in:1 and 1 more: a prefix without a next hop goes via \"unknown\""]);
}

#[test]
fn bad_lines_are_refused() {
    for (text, expected) in [
        ("", "no rules"),
        ("\n10.0.0.0/8", "in:2: this is not a ClassBench rule"),
        ("@10.0.0.0/8 10.0.0.0/8 0 : 1 0 : 1", "not a ClassBench rule"),
        ("@10.0.0.0/8 10.0.0.0/8 0 : 65536 0 : 1 0x06/0xFF", "not a port"),
        ("@10.0.0.0/8 ::/0 0 : 1 0 : 1 0x06/0xFF", "mixes"),
    ] {
        assert_says(&refusal(from_classbench(text)), expected);
    }
    for (text, expected) in [
        ("Prefix Next Hop\n", "no routes"),
        ("Kernel IP routing table", "in:1: `Kernel` is not an IP address"),
        ("10.0.0.0 255.0.0.0 192.0.2.1", "with a slash"),
        ("10.0.0.0/8 via", "no value"),
        ("10.0.0.0/8 tos 0x10 via 192.0.2.1", "cannot be imported"),
        ("10.0.0.0/8 a b c", "one column too many"),
        ("nexthop via 192.0.2.1", "no route before it"),
    ] {
        assert_says(&refusal(from_routes(text)), expected);
    }
}
