//! Routing tables, as best-match policies whose decision is the next hop.
//!
//! Among routes to one prefix, the source of the route decides (static, EIGRP, OSPF, IS-IS, RIP, other
//! protocols, default), then the metric, then the order of the lines. A packet without a route is dropped.

mod line;

pub(super) use self::line::check_options;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use self::line::{Line, Route};
use super::{Imported, Tally};
use crate::limits::RULES;
use crate::policy::{Action, Addresses, Clause, Family, Order, Origin, Policy, Range, Rule, Value};
use crate::{Error, text};

/// The next hop of a line that gives only a prefix.
const UNKNOWN_HOP: &str = "unknown";

/// Joins routing tables, each given as its path and its decoded text.
pub fn parse<'a>(files: impl IntoIterator<Item = (&'a Path, &'a str)>) -> Result<Imported, Error> {
    let mut routes = Vec::new();
    for (path, text) in files {
        read(path, &text::without_colours(text), &mut routes)?;
    }
    let default_origin = routes.first().ok_or_else(|| Error::new("no file is given"))?.1.clone();

    let [mut other_table, mut dead, mut hopless, mut outranked] = <[Tally; 4]>::default();
    routes.retain(|(route, origin)| {
        match route {
            Route { in_main_table: false, .. } => other_table.add(origin),
            Route { has_dead_hop: true, hops, .. } if hops.is_empty() => dead.add(origin),
            _ => return true,
        }
        false
    });
    // Best match keeps this order among equal prefixes.
    routes.sort_by_key(|(route, _)| {
        let sources = route.source.map_or(u128::MAX, |source| source.bits().high - source.bits().low);
        (sources, route.preference, route.metric)
    });

    let has_metrics = routes.iter().any(|(route, _)| route.metric != 0);
    let mut winning_metric = FxHashMap::default();
    let mut next_hops = FxHashSet::<Arc<str>>::default();
    let mut rules = Vec::with_capacity(routes.len());
    for (mut route, origin) in routes {
        let key = (route.destination, route.source);
        if has_metrics && *winning_metric.entry(key).or_insert(route.metric) > route.metric {
            outranked.add(&origin);
        }
        let action = route.refusal.take().unwrap_or_else(|| {
            if route.hops.is_empty() {
                hopless.add(&origin);
                route.hops.push(UNKNOWN_HOP.to_owned());
            }
            route.hops.sort();
            let hop = route.hops.join(", ");
            let shared = next_hops.get(hop.as_str()).cloned().unwrap_or_else(|| hop.into());
            next_hops.insert(shared.clone());
            Action::Via(shared)
        });
        let from = route.source.map(|source| Clause::From(Value::of([source])));
        let to = route.destination.map(|destination| Clause::To(Value::of([destination])));
        let mut clauses = Vec::with_capacity(1);
        clauses.extend(from.into_iter().chain(to));
        rules.push(Rule { action, clauses, name: None, log: false, limit: None, origin });
    }

    let notes = [
        other_table.note("a route of a table other than main is left out"),
        dead.note("a dead route is left out"),
        hopless.note(&format!("a prefix without a next hop goes via \"{UNKNOWN_HOP}\"")),
        outranked.note("a route loses by its protocol, though Linux would take it for its lower metric"),
    ];
    let (default, order, expectations) = (Action::Drop, Order::BestMatchTo, Vec::new());
    Ok(Imported {
        policy: Policy { default, default_origin, order, rules, expectations },
        notes: notes.into_iter().flatten().collect(),
    })
}

/// Adds the routes of one file, each with a destination.
fn read(path: &Path, text: &str, routes: &mut Vec<(Route, Origin)>) -> Result<(), Error> {
    let file: Arc<Path> = path.into();
    let first = routes.len();
    let mut route_indent = usize::MAX;
    for (line, number) in text.lines().zip(1..) {
        let indent = line.len() - line.trim_start().len();
        let blame = |(part, error): (&str, Error)| error.at(path, text, part);
        match Line::parse(line, indent > route_indent).map_err(blame)? {
            Line::Nothing => {}
            Line::Route(_) if routes.len() == RULES => {
                return Err(blame((
                    line,
                    Error::new(format!("there are more than {RULES} routes, the limit")),
                )));
            }
            Line::Route(route) => {
                route_indent = indent;
                routes.push((route, Origin { file: file.clone(), line: number }));
            }
            Line::MoreHops(more) => match routes[first..].last_mut() {
                Some((route, _)) => route.add_hops(more),
                None => return Err(blame((line, Error::new("this next hop has no route before it")))),
            },
        }
    }
    let routes = &mut routes[first..];
    if routes.is_empty() {
        return Err(Error::new("there are no routes in this file").in_file(path));
    }

    let has =
        |family| routes.iter().any(|(route, _)| route.destination.is_some_and(|to| to.family() == family));
    let usual = if has(Family::V6) && !has(Family::V4) { Family::V6 } else { Family::V4 };
    for (route, _) in routes {
        let family = route.source.map(|source| source.family()).or(route.family).unwrap_or(usual);
        route.destination.get_or_insert(match family {
            Family::V4 => Addresses::V4(Range { low: Ipv4Addr::UNSPECIFIED, high: Ipv4Addr::BROADCAST }),
            Family::V6 => Addresses::V6(Range { low: Ipv6Addr::UNSPECIFIED, high: u128::MAX.into() }),
        });
    }
    Ok(())
}
