//! The built-in names. They are here, and not read from `/etc`, so that a policy means the same on every
//! host. Where a value has several names, the first is the one that is printed.

use super::{Action, Cast, Extension, Family, Fragment, Host, IcmpType, Range, ReversePath, Standing, State};

pub type Table<T> = &'static [(&'static str, T)];

/// The value that `name` has, in any letter case.
pub fn find<T: Clone>(table: Table<T>, name: &str) -> Option<T> {
    table.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value.clone())
}

pub fn name_of<T: PartialEq>(table: Table<T>, value: &T) -> Option<&'static str> {
    table.iter().find(|(_, known)| known == value).map(|(name, _)| *name)
}

pub fn all<T>(table: Table<T>) -> impl Iterator<Item = &'static str> {
    table.iter().map(|(name, _)| *name)
}

const fn both(icmp: u8, icmpv6: u8) -> IcmpType {
    IcmpType { icmp: Some(Range::point(icmp)), icmpv6: Some(Range::point(icmpv6)) }
}

const fn v4(icmp: u8) -> IcmpType {
    IcmpType { icmp: Some(Range::point(icmp)), icmpv6: None }
}

const fn v6(icmpv6: u8) -> IcmpType {
    IcmpType { icmp: None, icmpv6: Some(Range::point(icmpv6)) }
}

/// The actions that are one word.
#[rustfmt::skip]
pub(super) const ACTIONS: Table<Action> = &[
    ("accept", Action::Accept), ("drop", Action::Drop), ("reject", Action::Reject),
];

/// For `family`.
#[rustfmt::skip]
pub const FAMILIES: Table<Family> = &[
    ("ipv4", Family::V4), ("ipv6", Family::V6),
];

/// For `fragment`.
#[rustfmt::skip]
pub const FRAGMENTS: Table<Fragment> = &[
    ("none", Fragment::None), ("first", Fragment::First), ("later", Fragment::Later),
];

/// For `state`.
#[rustfmt::skip]
pub const STATES: Table<State> = &[
    ("new", State::New), ("established", State::Established), ("related", State::Related),
];

/// For `state`, with `invalid`.
#[rustfmt::skip]
pub const STANDINGS: Table<Standing> = &[
    ("new", Standing::State(State::New)), ("established", Standing::State(State::Established)),
    ("related", Standing::State(State::Related)), ("invalid", Standing::Invalid),
];

/// For `to`.
pub const HOSTS: Table<Host> = &[("local", Host::Local), ("self", Host::Own)];

/// For `reverse-path`.
pub const REVERSE_PATHS: Table<ReversePath> =
    &[("ok", ReversePath::Ok), ("other", ReversePath::Other), ("none", ReversePath::None)];

/// For `cast`.
pub const CASTS: Table<Cast> =
    &[("unicast", Cast::Unicast), ("broadcast", Cast::Broadcast), ("multicast", Cast::Multicast)];

/// For `extension`.
pub const EXTENSIONS: Table<Extension> =
    &[("none", Extension::None), ("other", Extension::Other), ("source-route", Extension::SourceRoute)];

/// The bits of a TCP header's flag byte.
#[rustfmt::skip]
pub const TCP_FLAGS: Table<u8> = &[
    ("fin", 0x01), ("syn", 0x02), ("rst", 0x04), ("psh", 0x08), ("ack", 0x10), ("urg", 0x20), ("ece", 0x40),
    ("cwr", 0x80),
];

/// IP protocols.
#[rustfmt::skip]
pub const PROTOCOLS: Table<u8> = &[
    ("tcp", 6), ("udp", 17), ("icmp", 1), ("icmpv6", 58), ("ipv6-icmp", 58), ("icmp6", 58), ("igmp", 2),
    ("ipip", 4), ("ipencap", 4), ("egp", 8), ("dccp", 33), ("6in4", 41), ("rsvp", 46), ("gre", 47),
    ("esp", 50), ("ah", 51), ("eigrp", 88), ("ospf", 89), ("etherip", 97), ("pim", 103), ("ipcomp", 108),
    ("vrrp", 112), ("carp", 112), ("l2tp", 115), ("isis", 124), ("sctp", 132), ("udplite", 136),
    ("mpls-in-ip", 137), ("hip", 139),
];

/// Well-known ports.
#[rustfmt::skip]
pub const PORTS: Table<u16> = &[
    ("echo", 7), ("discard", 9), ("daytime", 13), ("chargen", 19), ("ftp-data", 20), ("ftp", 21),
    ("ssh", 22), ("telnet", 23), ("smtp", 25), ("time", 37), ("whois", 43), ("tacacs", 49), ("domain", 53),
    ("dns", 53), ("bootps", 67), ("dhcp-server", 67), ("bootpc", 68), ("dhcp-client", 68), ("tftp", 69),
    ("gopher", 70), ("finger", 79), ("http", 80), ("www", 80), ("kerberos", 88), ("pop3", 110),
    ("sunrpc", 111), ("rpcbind", 111), ("auth", 113), ("ident", 113), ("nntp", 119), ("ntp", 123),
    ("epmap", 135), ("netbios-ns", 137), ("netbios-dgm", 138), ("netbios-ssn", 139), ("imap", 143),
    ("imap2", 143), ("snmp", 161), ("snmp-trap", 162), ("snmptrap", 162), ("bgp", 179), ("ldap", 389),
    ("https", 443), ("microsoft-ds", 445), ("smb", 445), ("kpasswd", 464), ("submissions", 465),
    ("smtps", 465), ("isakmp", 500), ("ike", 500), ("syslog", 514), ("printer", 515), ("rip", 520),
    ("ripng", 521), ("dhcpv6-client", 546), ("dhcpv6-server", 547), ("rtsp", 554), ("nntps", 563),
    ("submission", 587), ("ipp", 631), ("ldaps", 636), ("ldp", 646), ("domain-s", 853), ("rsync", 873),
    ("ftps-data", 989), ("ftps", 990), ("imaps", 993), ("pop3s", 995), ("socks", 1080), ("openvpn", 1194),
    ("ms-sql-s", 1433), ("l2tp", 1701), ("pptp", 1723), ("radius", 1812), ("radius-acct", 1813),
    ("mqtt", 1883), ("ssdp", 1900), ("nfs", 2049), ("iscsi-target", 3260), ("mysql", 3306),
    ("ms-wbt-server", 3389), ("rdp", 3389), ("stun", 3478), ("bfd-control", 3784), ("sieve", 4190),
    ("ipsec-nat-t", 4500), ("vxlan", 4789), ("sip", 5060), ("sip-tls", 5061), ("xmpp-client", 5222),
    ("xmpp-server", 5269), ("mdns", 5353), ("llmnr", 5355), ("postgresql", 5432), ("amqp", 5672),
    ("vnc", 5900), ("x11", 6000), ("geneve", 6081), ("redis", 6379), ("syslog-tls", 6514), ("ircd", 6667),
    ("ircs-u", 6697), ("http-alt", 8080), ("git", 9418), ("memcache", 11211), ("mongodb", 27017),
    ("wireguard", 51820),
];

/// ICMP and ICMPv6 types.
#[rustfmt::skip]
pub const ICMP_TYPES: Table<IcmpType> = &[
    ("echo-request", both(8, 128)), ("echo-reply", both(0, 129)), ("destination-unreachable", both(3, 1)),
    ("time-exceeded", both(11, 3)), ("parameter-problem", both(12, 4)), ("redirect", both(5, 137)),
    ("router-advertisement", both(9, 134)), ("router-solicitation", both(10, 133)), ("source-quench", v4(4)),
    ("timestamp-request", v4(13)), ("timestamp-reply", v4(14)), ("info-request", v4(15)),
    ("info-reply", v4(16)), ("address-mask-request", v4(17)), ("address-mask-reply", v4(18)),
    ("packet-too-big", v6(2)), ("mld-listener-query", v6(130)), ("mld-listener-report", v6(131)),
    ("mld-listener-done", v6(132)), ("neighbour-solicitation", v6(135)), ("neighbor-solicitation", v6(135)),
    ("neighbour-advertisement", v6(136)), ("neighbor-advertisement", v6(136)),
    ("router-renumbering", v6(138)), ("mld2-listener-report", v6(143)), ("nd-router-solicit", v6(133)),
    ("nd-router-advert", v6(134)), ("nd-neighbor-solicit", v6(135)), ("nd-neighbor-advert", v6(136)),
    ("nd-redirect", v6(137)),
];

/// Differentiated-services code points.
#[rustfmt::skip]
pub const DSCP: Table<u8> = &[
    ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48), ("cs7", 56),
    ("af11", 10), ("af12", 12), ("af13", 14), ("af21", 18), ("af22", 20), ("af23", 22), ("af31", 26),
    ("af32", 28), ("af33", 30), ("af41", 34), ("af42", 36), ("af43", 38), ("le", 1), ("va", 44), ("ef", 46),
];
