//! Writes the top of a policy's diagram as DOT.
//!
//! The picture is the annotated tree, reduced: nodes with the same rules in play are drawn once, and
//! a field that does not tell a node's rules apart is skipped.

use std::collections::hash_map::Entry;
use std::io::{self, Write};
use std::rc::Rc;

use inplay_common::field::{Field, State};
use inplay_config::text::printable;
use inplay_diagram::size::{Gate, Node, Tree, Unmatched};
use inplay_diagram::{FieldId, Interval};
use rustc_hash::FxHashMap;

use super::labels::Labels;
use crate::lower::field_id;

/// The most children drawn for one node, so that a wide root leaves room for what is below it.
const FAN_OUT: usize = 12;
/// The work for one picture, in rules on edges. Beyond it, nodes are left unopened.
const WORK: usize = 100_000_000;

struct Picture<'a> {
    labels: &'a Labels<'a>,
    tree: Tree<'a>,
    order: Vec<FieldId>,
    /// In the order in which they are drawn, which is breadth first.
    nodes: Vec<Rc<Node>>,
    numbers: FxHashMap<Rc<Node>, usize>,
    max_nodes: usize,
    work: usize,
}

/// The values that lead from a node to each of its children.
#[derive(Default)]
struct Branches {
    children: Vec<(usize, Vec<Interval>)>,
    /// Whether other values lead to nodes that are not drawn.
    is_cut: bool,
}

pub(super) fn write(out: &mut dyn Write, labels: &Labels, max_nodes: usize) -> io::Result<()> {
    let policy = labels.rules();
    let order = Gate::new(policy).order();
    let tree = Tree::new(policy, order.clone(), Unmatched::Default);
    let root = tree.root();
    let (nodes, numbers) = Default::default();
    let mut picture = Picture { labels, tree, order, nodes, numbers, max_nodes, work: WORK };
    picture.number(root, true);

    writeln!(out, "digraph policy {{")?;
    writeln!(out, "  graph [rankdir=LR, fontname=Helvetica, fontsize=11, nodesep=0.2, labeljust=l]")?;
    writeln!(out, "  node [shape=box, fontname=Helvetica, fontsize=11]")?;
    writeln!(out, "  edge [fontname=Helvetica, fontsize=10]")?;
    let (mut at, mut is_cut) = (0, false);
    while let Some(node) = picture.nodes.get(at).cloned() {
        is_cut |= picture.draw(out, at, &node)?;
        at += 1;
    }
    writeln!(out, "  label={}", quoted(labels.legend(is_cut), "\\l"))?;
    writeln!(out, "}}")
}

impl Picture<'_> {
    /// The number of a node, which is added if it is new, `may_add` holds and there is room.
    fn number(&mut self, mut node: Node, may_add: bool) -> Option<usize> {
        let rules = &self.labels.rules().rules;
        let examines =
            |field: &FieldId| node.in_play.iter().any(|rule| rules[*rule].predicate.get(*field).is_some());
        node.depth += self.order[node.depth..].iter().take_while(|field| !examines(field)).count();
        match self.numbers.entry(Rc::new(node)) {
            Entry::Occupied(known) => Some(*known.get()),
            Entry::Vacant(new) if may_add && self.nodes.len() < self.max_nodes => {
                self.nodes.push(new.key().clone());
                Some(*new.insert(self.nodes.len() - 1))
            }
            Entry::Vacant(_) => None,
        }
    }

    /// Draws a node and its edges, and tells whether some are left out.
    fn draw(&mut self, out: &mut dyn Write, at: usize, node: &Node) -> io::Result<bool> {
        let in_play = self.labels.in_play(&node.in_play);
        let Some(id) = self.tree.field(node) else {
            let (action, colour) = self.labels.decision(node.in_play.first().copied());
            let label = quoted([action, in_play], "\\n");
            writeln!(out, "  n{at} [label={label}, style=\"rounded,filled\", fillcolor=\"{colour}\"]")?;
            return Ok(false);
        };
        let Branches { children, is_cut } = self.branches(node, id);
        let label = quoted([self.labels.field(id), in_play], "\\n");
        writeln!(out, "  n{at} [label={label}{}]", if is_cut { ", style=dashed" } else { "" })?;
        // The edge with the most intervals is the hardest to read, and follows from the others.
        let other = children.iter().max_by_key(|(_, values)| values.len());
        let other = other.filter(|(_, values)| !is_cut && values.len() > 1 && self.is_fallback(values, id));
        for (child, values) in &children {
            let is_other = other.is_some_and(|other| other.0 == *child);
            let label = if is_other { vec!["other".into()] } else { self.labels.values(id, values) };
            writeln!(out, "  n{at} -> n{child} [label={}]", quoted(label, "\\n"))?;
        }
        Ok(is_cut)
    }

    /// Whether `values` reach an end of the field, as what no rule names does.
    fn is_fallback(&self, values: &[Interval], field: FieldId) -> bool {
        let max = self.labels.rules().fields[field.0].max;
        values.iter().any(|interval| interval.low == 0 || interval.high == max)
    }

    fn branches(&mut self, node: &Node, field: FieldId) -> Branches {
        let rules = &self.labels.rules().rules;
        let intervals =
            |rule: &usize| rules[*rule].predicate.get(field).map_or(0, |set| set.intervals().len());
        let mut branches = Branches::default();
        if !self.spend(16 * node.in_play.iter().map(intervals).sum::<usize>()) {
            return Branches { is_cut: true, ..branches };
        }
        let unknown = (field == field_id(Field::State)).then_some(Interval::point(State::Unknown as u128));
        for (values, child) in self.tree.edges(node).filter(|(values, _)| Some(*values) != unknown) {
            let has_work = self.spend(1 + child.in_play.len());
            let has_room = branches.children.len() < FAN_OUT.max(self.max_nodes / 8);
            let Some(child) = self.number(child, has_room).filter(|_| has_work) else {
                return Branches { is_cut: true, ..branches };
            };
            match branches.children.iter_mut().find(|(known, _)| *known == child) {
                Some((_, known)) => known.push(values),
                None => branches.children.push((child, vec![values])),
            }
        }
        branches
    }

    fn spend(&mut self, work: usize) -> bool {
        self.work = self.work.saturating_sub(work);
        self.work > 0
    }
}

/// Lines as one DOT string, in which nothing that they hold is an escape or an entity.
fn quoted(lines: impl IntoIterator<Item = String>, line_end: &str) -> String {
    let escaped =
        |line: String| printable(&line).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("\"{}\"", lines.into_iter().map(|line| escaped(line) + line_end).collect::<String>())
}
