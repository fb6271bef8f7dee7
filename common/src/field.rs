//! The fields of a packet that a policy can examine, and the values that they take.

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub enum Family {
    V4,
    V6,
}

/// The packets that one set of diagrams judges. Classes are disjoint, and every IP packet is in one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Class {
    pub family: Family,
    /// Later fragments have no transport header, so rules mean something else for them.
    pub later_fragment: bool,
}

impl Class {
    /// Every class, in the order of [`Class::index`].
    pub const ALL: [Self; 4] = [
        Self { family: Family::V4, later_fragment: false },
        Self { family: Family::V6, later_fragment: false },
        Self { family: Family::V4, later_fragment: true },
        Self { family: Family::V6, later_fragment: true },
    ];

    /// The entry of the table at which a lookup for this class starts.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.family as usize + 2 * self.later_fragment as usize
    }
}

/// One dimension of the packet space. A field that a packet lacks is zero, unless noted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub enum Field {
    /// The number that the policy gives to the interface's name; zero if it does not mention it.
    Interface,
    Vlan,
    /// The source address, or [`NO_MAC`].
    Mac,
    /// The upper-layer protocol; zero in an IPv6 later fragment.
    Protocol,
    Source,
    Destination,
    SourcePort,
    DestinationPort,
    IcmpType,
    IcmpCode,
    TcpFlags,
    Ttl,
    Dscp,
    /// The length of the IP packet, with its header in both families.
    Length,
    /// One for a first fragment, otherwise zero.
    FirstFragment,
    /// A [`State`].
    State,
}

/// The value of [`Field::Mac`] on a link without Ethernet headers.
pub const NO_MAC: u64 = 1 << 48;

impl Field {
    pub const ALL: [Self; 16] = [
        Self::Interface,
        Self::Vlan,
        Self::Mac,
        Self::Protocol,
        Self::Source,
        Self::Destination,
        Self::SourcePort,
        Self::DestinationPort,
        Self::IcmpType,
        Self::IcmpCode,
        Self::TcpFlags,
        Self::Ttl,
        Self::Dscp,
        Self::Length,
        Self::FirstFragment,
        Self::State,
    ];

    /// The largest value that the field takes.
    pub const fn max(self, family: Family) -> u128 {
        match (self, family) {
            (Self::Source | Self::Destination, Family::V4) => u32::MAX as u128,
            (Self::Source | Self::Destination, Family::V6) => u128::MAX,
            (Self::Length, Family::V6) => 0xffff + 40,
            (Self::Length | Self::SourcePort | Self::DestinationPort, _) => 0xffff,
            (Self::Interface | Self::Vlan, _) => 0xfff,
            (Self::Mac, _) => NO_MAC as u128,
            (Self::Protocol | Self::IcmpType | Self::IcmpCode | Self::TcpFlags | Self::Ttl, _) => 0xff,
            (Self::Dscp, _) => 0x3f,
            (Self::FirstFragment, _) => 1,
            (Self::State, _) => 3,
        }
    }
}

/// A set of fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct FieldSet(pub u32);

impl FieldSet {
    pub const ALL: Self = Self((1 << Field::ALL.len()) - 1);

    #[inline(always)]
    pub const fn contains(self, field: Field) -> bool {
        self.0 & (1 << field as u32) != 0
    }

    #[must_use]
    pub const fn with(self, field: Field) -> Self {
        Self(self.0 | 1 << field as u32)
    }
}

/// How a packet relates to the recorded flows.
///
/// The order keeps the usual clauses, together with `Unknown`, to one interval each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum State {
    New,
    /// Not looked up. No real packet has this state.
    Unknown,
    Established,
    Related,
}
