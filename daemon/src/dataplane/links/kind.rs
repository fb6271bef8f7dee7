//! What is known of each kind of link.
//!
//! A program can be attached to any device, but whether the device's packets then pass it is up to the
//! driver. So every decision about a link starts from the table in [`Kind::of`], and a kind that is not in
//! it is filtered as well as possible and reported.

use super::netlink::Attributes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Whatever it receives passes its TC hook, and there is no more to know.
    Ordinary,
    Loopback,
    Veth,
    /// Its link type can be set at will, and then says nothing of its frames.
    Tun,
    Tap,
    Ppp,
    Vlan,
    /// With `bridges`, it takes frames straight from its siblings. With `is_tap`, it serves a virtual machine.
    Macvlan {
        bridges: bool,
        is_tap: bool,
    },
    /// In mode l3s it gets its packets from the IP layer, after every hook.
    Ipvlan {
        is_l3s: bool,
    },
    Bridge(BridgeOptions),
    /// A bond or a team.
    Bond,
    /// Another master that passes frames on between its members.
    Switch,
    /// A port of a switch chip.
    Dsa,
    Vxlan,
    /// Its members' packets become its own only in the IP layer.
    Vrf,
    /// It only borrows packets from other devices, to queue them.
    Ifb,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BridgeOptions {
    pub filters_vlans: bool,
    /// Whether it uses br_netfilter, whatever the sysctls say.
    pub calls_iptables: bool,
    pub calls_ip6tables: bool,
}

const IFLA_TUN_TYPE: u16 = 3;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_BRIDGE: u32 = 4;
const IFLA_IPVLAN_MODE: u16 = 1;
const IPVLAN_MODE_L3S: u16 = 2;
const IFLA_BR_VLAN_FILTERING: u16 = 7;
const IFLA_BR_NF_CALL_IPTABLES: u16 = 36;
const IFLA_BR_NF_CALL_IP6TABLES: u16 = 37;

impl Kind {
    /// `name` is as in `ip link add type NAME`, and empty for hardware. `options` are those of that kind.
    pub(super) fn of(name: &str, hardware: u16, options: Attributes) -> Self {
        let is_on = |option| options.get(option).is_some_and(|value| value != [0]);
        match name {
            "" if hardware == libc::ARPHRD_LOOPBACK => Self::Loopback,
            "" | "dummy" | "netkit" | "macsec" | "virt_wifi" | "ipoib" | "rmnet" | "wwan" | "lowpan" => {
                Self::Ordinary
            }
            "gre" | "gretap" | "erspan" | "ip6gre" | "ip6gretap" | "ip6erspan" | "ipip" | "sit"
            | "ip6tnl" | "geneve" | "bareudp" | "gtp" | "pfcp" | "amt" => Self::Ordinary,
            "xfrm" | "vti" | "vti6" | "wireguard" | "amneziawg" | "ovpn" | "ovpn-dco" => Self::Ordinary,
            // These carry no IP.
            "can" | "vcan" | "vxcan" | "nlmon" | "vsockmon" => Self::Ordinary,
            "veth" => Self::Veth,
            "tun" if options.get(IFLA_TUN_TYPE) == Some(&[libc::IFF_TAP as u8]) => Self::Tap,
            "tun" => Self::Tun,
            "ppp" => Self::Ppp,
            "vlan" => Self::Vlan,
            "macvlan" | "macvtap" => Self::Macvlan {
                bridges: options.word(IFLA_MACVLAN_MODE) == Some(MACVLAN_MODE_BRIDGE),
                is_tap: name == "macvtap",
            },
            "ipvlan" | "ipvtap" => {
                Self::Ipvlan { is_l3s: options.get(IFLA_IPVLAN_MODE) == Some(&IPVLAN_MODE_L3S.to_ne_bytes()) }
            }
            "bridge" => Self::Bridge(BridgeOptions {
                filters_vlans: is_on(IFLA_BR_VLAN_FILTERING),
                calls_iptables: is_on(IFLA_BR_NF_CALL_IPTABLES),
                calls_ip6tables: is_on(IFLA_BR_NF_CALL_IP6TABLES),
            }),
            "bond" | "team" => Self::Bond,
            "openvswitch" | "batadv" | "hsr" => Self::Switch,
            "dsa" => Self::Dsa,
            "vxlan" => Self::Vxlan,
            "vrf" => Self::Vrf,
            "ifb" => Self::Ifb,
            _ => Self::Unknown,
        }
    }

    /// Whether it takes its frames from another device. Other kinds name a veth's peer or a tunnel's underlay
    /// as their link, which see different packets.
    pub(super) fn has_lower(self) -> bool {
        matches!(self, Self::Vlan | Self::Macvlan { .. } | Self::Ipvlan { .. })
    }

    /// Whether no hook of the device sees what it receives.
    pub(super) fn is_blind(self) -> bool {
        matches!(self, Self::Vrf | Self::Ifb | Self::Ipvlan { is_l3s: true })
    }

    /// Whether frames for other stations pass through it.
    pub(super) fn relays(self) -> bool {
        matches!(self, Self::Bridge(_) | Self::Switch)
    }

    /// Whether its members hand link-local frames to the stack themselves. A bond's inactive ones do.
    pub(super) fn has_ports(self) -> bool {
        matches!(self, Self::Bridge(_) | Self::Bond)
    }

    pub(super) fn against_native(self) -> Option<&'static str> {
        match self {
            Self::Bond => Some("on a bond, native XDP sees the members and not the bond"),
            Self::Bridge(_) => Some("a bridge has no native XDP"),
            Self::Vlan => Some("a VLAN device has no native XDP"),
            _ => None,
        }
    }
}

/// What comes before the IP header. Except on Ethernet, the programs ask the kernel where that header is,
/// so the difference between the other two matters only for sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Ethernet,
    /// The device sends an IP packet as it is given.
    Bare,
    /// It must be told where to send each packet, as multipoint GRE and InfiniBand must, or it is not known.
    Addressed,
}

const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;

impl Framing {
    pub(super) fn of(kind: Kind, hardware: u16, flags: libc::c_int) -> Self {
        let has_one_peer = flags & (libc::IFF_POINTOPOINT | libc::IFF_BROADCAST) == libc::IFF_POINTOPOINT;
        match hardware {
            libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK if kind != Kind::Tun => Self::Ethernet,
            libc::ARPHRD_NONE | libc::ARPHRD_VOID | libc::ARPHRD_PPP | ARPHRD_RAWIP if kind != Kind::Tap => {
                Self::Bare
            }
            libc::ARPHRD_TUNNEL
            | libc::ARPHRD_TUNNEL6
            | libc::ARPHRD_SIT
            | libc::ARPHRD_IPGRE
            | ARPHRD_IP6GRE
                if has_one_peer =>
            {
                Self::Bare
            }
            _ => Self::Addressed,
        }
    }
}
