//! The ports that a strict import shuts, though the original opens them or may.

use std::fmt::{self, Display, Formatter};

use super::Result;
use super::decisions::{Budget, List, Outcome};
use super::narrow::Space;
use super::prover::{Prover, regions};
use super::region::{Field, Region, proto, state};
use super::values::Values;

const SSH: u128 = 22;
const MOST_NAMED: usize = 12;
/// With more pieces than this, a region's ports count whole.
const MOST_PIECES: usize = 64;

/// It displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shut {
    protocol: &'static str,
    /// `None` if they could not be worked out.
    ports: Option<Values>,
    /// Whether some senders still get through.
    partly: bool,
}

/// `lists` are, for each family, the strict decisions and the most that the original may accept.
pub fn shut(lists: &[(&List, &List, &Space)]) -> Vec<Shut> {
    let mut found = Vec::new();
    let whole =
        |region: Region| region.with(Field::Ask, Values::one(0)).with(Field::Fragment, Values::one(0));
    for (protocol, number) in [("TCP", proto::TCP), ("UDP", proto::UDP)] {
        let of = |&(strict, most, space): &(_, _, &Space)| {
            let opening = space.opening(&space.all.with(Field::Proto, Values::one(number))).pop();
            let opening = opening.map(|it| it.with(Field::State, Values::one(state::NEW)));
            opening.map_or(Ok(Default::default()), |it| ports(strict, most, &whole(it), space))
        };
        let Ok(both) = lists.iter().map(of).collect::<Result<Vec<_>>>() else {
            found.push(Shut { protocol, ports: None, partly: true });
            continue;
        };
        let wholly = Values::union_of(&Vec::from_iter(both.iter().map(|(lost, kept)| lost.without(kept))));
        let kept = Values::union_of(both.iter().filter(|(lost, _)| !lost.is_empty()).map(|(_, kept)| kept));
        let wholly = wholly.without(&kept);
        let partly = Values::union_of(both.iter().map(|(lost, _)| lost)).without(&wholly);
        for (ports, partly) in [(wholly, false), (partly, true)] {
            found.extend((!ports.is_empty()).then_some(Shut { protocol, ports: Some(ports), partly }));
        }
    }
    found
}

/// The ports at which `strict` refuses some packet of `scope` that `most` accepts, and at which it accepts any.
fn ports(strict: &List, most: &List, scope: &Region, space: &Space) -> Result<(Values, Values)> {
    let (budget, prover) = (Budget::default(), Prover::new(&space.impossible));
    let (strict, most) = (budget.restrict(strict, scope)?, budget.restrict(most, scope)?);
    let (mut lost, mut kept) = (Values::default(), Values::default());
    let reached = |ports: &mut Values, region: &Region, earlier: Vec<&Region>| {
        if let Some(region) = region.except(Field::Dport, ports) {
            let left = budget.subtract(&region, earlier, MOST_PIECES)?.unwrap_or_else(|| vec![region]);
            let real = left.iter().filter(|piece| !prover.covers([], piece));
            *ports = Values::union_of(real.map(|piece| &piece[Field::Dport]).chain([&*ports]));
        }
        Result::Ok(())
    };
    for (at, entry) in strict.iter().enumerate() {
        if entry.outcome == Outcome::Accept {
            reached(&mut kept, &entry.region, regions(&strict[..at]).collect())?;
            continue;
        }
        let others = budget.restrict(&most, &entry.region)?;
        for (place, other) in others.iter().enumerate().filter(|(_, it)| it.outcome == Outcome::Accept) {
            reached(
                &mut lost,
                &other.region,
                regions(&strict[..at]).chain(regions(&others[..place])).collect(),
            )?;
        }
    }
    Ok((lost, kept))
}

impl Display for Shut {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let protocol = self.protocol;
        let Some(ports) = &self.ports else {
            let ssh = if protocol == "TCP" { "; see to it that SSH, port 22, stays open" } else { "" };
            return write!(f, "this policy may shut {protocol} ports that the original opens{ssh}");
        };
        let spans = ports.spans();
        let named = spans.iter().take(MOST_NAMED);
        let named =
            Vec::from_iter(named.map(|(a, b)| if a == b { a.to_string() } else { format!("{a}-{b}") }));
        let is_one = matches!(spans, [(low, high)] if low == high);
        let more = if spans.len() > MOST_NAMED { " and more" } else { "" };
        write!(
            f,
            "this policy shuts {protocol} port{} {}{more}",
            if is_one { "" } else { "s" },
            named.join(", ")
        )?;
        if protocol == "TCP" && ports.contains(SSH) {
            f.write_str(if is_one { " (SSH)" } else { " (SSH, port 22, among them)" })?;
        }
        let whom = if self.partly { " for some connections" } else { "" };
        write!(f, "{whom}, which the original opens or may open")
    }
}

impl Shut {
    /// For an import too large to tell.
    pub(super) fn unknown() -> Vec<Self> {
        vec![Self { protocol: "TCP", ports: None, partly: true }]
    }
}
