//! A region of the packet space: one non-empty set of values for each field.

use std::ops::Index;

use super::values::Values;
use crate::policy::Family;

/// The order is that of subtraction, in which a field follows those that decide whether a packet has
/// it. So no region limits a port without limiting the protocol too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    /// Not on the wire: which limit the packet exceeds, or which live set has it. See [`super::asks`].
    Ask,
    /// Not on the wire: what NAT has done so far. See [`nat`].
    Nat,
    /// Not on the wire: one after NOTRACK.
    Untracked,
    Fragment,
    In,
    /// See [`local`].
    Local,
    /// The number of an interface, or one more than the last for a packet that is not forwarded.
    Out,
    /// These three have the values of their namesakes in the language, in that order.
    Reverse,
    Cast,
    Extension,
    Proto,
    State,
    From,
    To,
    Dport,
    Sport,
    IcmpType,
    IcmpCode,
    Flags,
    Mac,
    Ttl,
    Dscp,
    Length,
}

pub mod nat {
    pub const NONE: u128 = 0;
    /// The destination has been rewritten, and is routed anew.
    pub const REWRITTEN: u128 = 1;
    /// The destination is now this host.
    pub const REDIRECTED: u128 = 2;
}

pub mod fragment {
    pub const NONE: u128 = 0;
    pub const FIRST: u128 = 1;
    pub const LATER: u128 = 2;
}

/// States as inplay's flow table knows them.
pub mod state {
    pub const NEW: u128 = 0;
    pub const ESTABLISHED: u128 = 1;
    pub const RELATED: u128 = 2;
    /// Taken out of [`NEW`] if the policy can ask about it.
    pub const INVALID: u128 = 3;

    /// Those of a packet that belongs to no flow.
    pub fn unknown() -> super::Values {
        super::Values::of([NEW, INVALID])
    }
}

/// Whom the destination stands for.
pub mod local {
    pub const ELSEWHERE: u128 = 0;
    pub const OWN: u128 = 1;
    /// Broadcast, multicast or anycast.
    pub const GROUP: u128 = 2;

    /// Those that go to the input hook.
    pub fn here() -> super::Values {
        super::Values::span(OWN, GROUP)
    }
}

pub mod proto {
    pub const ICMP: u128 = 1;
    pub const TCP: u128 = 6;
    pub const UDP: u128 = 17;
    pub const GRE: u128 = 47;
    pub const ICMPV6: u128 = 58;
    pub const SCTP: u128 = 132;
    pub const WITH_PORTS: [u128; 3] = [TCP, UDP, SCTP];
}

/// The source address on a link without Ethernet headers.
pub const NO_MAC: u128 = 1 << 48;

impl Field {
    pub const ALL: [Self; 23] = [
        Self::Ask,
        Self::Nat,
        Self::Untracked,
        Self::Fragment,
        Self::In,
        Self::Local,
        Self::Out,
        Self::Reverse,
        Self::Cast,
        Self::Extension,
        Self::Proto,
        Self::State,
        Self::From,
        Self::To,
        Self::Dport,
        Self::Sport,
        Self::IcmpType,
        Self::IcmpCode,
        Self::Flags,
        Self::Mac,
        Self::Ttl,
        Self::Dscp,
        Self::Length,
    ];

    /// Whether the field lies in the transport header, which later fragments lack.
    pub fn is_transport(self) -> bool {
        matches!(self, Self::Dport | Self::Sport | Self::IcmpType | Self::IcmpCode | Self::Flags)
    }

    /// The largest value, where it does not depend on the rule set.
    pub fn max(self, family: Family) -> u128 {
        match (self, family) {
            (Self::From | Self::To, Family::V4) => u32::MAX.into(),
            (Self::From | Self::To | Self::In | Self::Out, _) => u128::MAX,
            (Self::Length, Family::V6) => 0xffff + 40,
            (Self::Length | Self::Sport | Self::Dport, _) => 0xffff,
            (Self::Proto | Self::IcmpType | Self::IcmpCode | Self::Flags | Self::Ttl, _) => 0xff,
            (Self::Mac, _) => NO_MAC,
            (Self::Dscp, _) => 0x3f,
            (Self::Extension, Family::V4) => 0,
            (Self::Nat | Self::Fragment | Self::Local | Self::Reverse | Self::Cast | Self::Extension, _) => 2,
            (Self::State, _) => state::INVALID,
            (Self::Ask, _) => super::asks::AskId::MOST as u128,
            (Self::Untracked, _) => 1,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Region([Values; Field::ALL.len()]);

impl Index<Field> for Region {
    type Output = Values;

    fn index(&self, field: Field) -> &Values {
        &self.0[field as usize]
    }
}

impl Region {
    pub fn up_to(max: impl Fn(Field) -> u128) -> Self {
        Self(Field::ALL.map(|field| Values::span(0, max(field))))
    }

    /// The least region that has all of `regions`, of which there must be one.
    pub fn hull(regions: &[Self]) -> Self {
        Self(Field::ALL.map(|field| Values::union_of(regions.iter().map(|region| &region[field]))))
    }

    /// `values`, which must not be empty, in place of what the region has.
    #[must_use]
    pub fn with(&self, field: Field, values: Values) -> Self {
        let mut region = self.clone();
        region.0[field as usize] = values;
        region
    }

    pub fn only(&self, field: Field, values: &Values) -> Option<Self> {
        self[field].meets(values).then(|| self.with(field, self[field].and(values)))
    }

    pub fn except(&self, field: Field, values: &Values) -> Option<Self> {
        (!values.covers(&self[field])).then(|| self.with(field, self[field].without(values)))
    }

    pub fn meets(&self, other: &Self) -> bool {
        // Addresses tell most rules apart, so they are tried first.
        self[Field::From].meets(&other[Field::From])
            && self[Field::To].meets(&other[Field::To])
            && self.0.iter().zip(&other.0).all(|(a, b)| a.meets(b))
    }

    pub fn covers(&self, other: &Self) -> bool {
        self[Field::From].covers(&other[Field::From])
            && self[Field::To].covers(&other[Field::To])
            && self.0.iter().zip(&other.0).all(|(a, b)| a.covers(b))
    }

    pub fn and(&self, other: &Self) -> Option<Self> {
        self.meets(other).then(|| Self(Field::ALL.map(|field| self[field].and(&other[field]))))
    }

    /// What is left outside `hole`, as disjoint regions.
    pub fn without(&self, hole: &Self) -> Vec<Self> {
        if !self.meets(hole) {
            return vec![self.clone()];
        }
        let mut inside = self.clone();
        let mut pieces = Vec::new();
        for field in Field::ALL {
            if let Some(piece) = inside.except(field, &hole[field]) {
                pieces.push(piece);
                inside.0[field as usize] = inside[field].and(&hole[field]);
            }
        }
        pieces
    }

    /// The field in which two regions differ, if there is just one. Their union is then a region.
    pub fn sole_difference(&self, other: &Self) -> Option<Field> {
        let mut differing = Field::ALL.into_iter().filter(|field| !self[*field].same(&other[*field]));
        differing.next().filter(|_| differing.next().is_none())
    }

    /// How many spans the region holds, which is what working on it costs.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|values| values.spans().len()).sum()
    }
}

/// The same packets in fewer regions.
pub fn merged(mut regions: Vec<Region>) -> Vec<Region> {
    let mut before = usize::MAX;
    while regions.len() > 1 && regions.len() < before {
        before = regions.len();
        for field in Field::ALL.into_iter().rev() {
            if regions.iter().all(|region| region[field].same(&regions[0][field])) {
                continue;
            }
            let blank = Values::default();
            let mut places = rustc_hash::FxHashMap::default();
            let mut groups: Vec<(&Region, Vec<&Values>)> = Vec::new();
            for region in &regions {
                let place = *places.entry(region.with(field, blank.clone())).or_insert(groups.len());
                if place == groups.len() {
                    groups.push((region, Vec::new()));
                }
                groups[place].1.push(&region[field]);
            }
            if groups.len() < regions.len() {
                let join = |(first, sets): (&Region, Vec<&Values>)| first.with(field, Values::union_of(sets));
                regions = groups.into_iter().map(join).collect();
            }
        }
    }
    regions
}
