//! Records the connections that began while nothing recorded them.
//!
//! Only what the egress program would have recorded is learned: a flow that has sent something, on the
//! interface that it leaves by, with its addresses on the wire.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use inplay_common::flow::{Phase, Recorded};
use inplay_common::packet::protocol;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::scopes::Scopes;
use super::{conntrack, sockets};
use crate::dataplane::links::{Exits, Routed};
use crate::kernel::bpf::IfIndex;
use crate::kernel::{Flow, FlowTable, Options};

/// One direction of a connection.
pub(super) struct Sending {
    pub protocol: u8,
    /// Its source and its destination on the wire.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub phase: Phase,
    /// At most.
    pub expires_in: Duration,
    pub routed: Routed,
}

/// The JSON of `flows --learn`, so a field may be added but never renamed or removed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Learned {
    /// The flows that the table did not have, or did not know to be open.
    pub learned: u64,
    /// Why some may be missing.
    pub problems: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Learner {
    pub(super) table: Arc<FlowTable>,
    pub(super) options: Options,
    /// The interfaces to learn for.
    pub(super) scopes: Scopes,
}

impl Learner {
    /// Learns all flows, or those with `address` at either end. It takes time in proportion to them.
    pub(crate) fn learn(&self, address: Option<IpAddr>) -> Learned {
        if self.scopes.is_empty() {
            return Learned::default();
        }
        let mut exits = match Exits::read(self.scopes.keys().copied().collect()) {
            Ok(exits) => exits,
            Err(error) => {
                return Learned { learned: 0, problems: vec![format!("cannot read the routes: {error}")] };
            }
        };
        let mut flows = Vec::new();
        let mut problems = each_sending(|Sending { protocol, local, remote, phase, expires_in, routed }| {
            if address.is_none_or(|address| [local.ip(), remote.ip()].contains(&address))
                && let Some(origin) = exits.of(routed)
            {
                let scope = self.scopes[&IfIndex(origin.ifindex)].scope(origin.vlan as u16);
                let (zone, vlan) = (scope.zone, scope.vlan);
                flows.push((Flow { zone, vlan, protocol, local, remote, phase, expires_in }, origin));
            }
        });
        let outcomes = self.table.learn(&flows, &self.options);
        let homeless = outcomes.iter().filter(|outcome| **outcome == Recorded::Not).count();
        problems.extend((homeless > 0).then(|| super::no_room(homeless)));
        Learned { learned: (outcomes.len() - homeless) as u64, problems }
    }
}

/// Returns what could not be read.
fn each_sending(mut visit: impl FnMut(Sending)) -> Vec<String> {
    // Such a socket's addresses are not those on the wire.
    let mut translated = FxHashSet::default();
    let tracked = conntrack::list(|entry| {
        if entry.is_translated() {
            translated.extend(entry.tuples.map(|tuple| (entry.protocol, tuple)));
        }
        (0..2).filter_map(|direction| entry.sending(direction)).for_each(&mut visit);
    });
    let mut list = |protocol| {
        sockets::list(protocol, |socket| {
            if !translated.contains(&(protocol, [socket.local, socket.remote])) {
                visit(socket);
            }
        })
    };
    [
        ("conntrack", tracked),
        ("the TCP sockets", list(protocol::TCP)),
        ("the UDP sockets", list(protocol::UDP)),
    ]
    .into_iter()
    .filter_map(|(source, listed)| Some(format!("cannot read {source}: {}", listed.err()?)))
    .collect()
}
