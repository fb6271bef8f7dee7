//! How large a diagram can get: the bounds, the expanded tree and the gate.
//!
//! Size is counted in leaves of the fully expanded tree. [`old`], [`f`] and [`Shape::g`] are the
//! paper's bounds, which know only a few numbers about a policy. [`Gate`] bounds and counts the tree
//! of one given policy, and [`Tree`] is that tree itself.

mod bounds;
mod ceiling;
mod census;
mod count;
mod edges;
mod gate;
mod knapsack;
mod tree;

pub use bounds::{Percent, Shape, ShapeError, f, old};
pub use gate::{Bounds, Gate, Metrics};
pub use tree::{Node, Tree, Unmatched};
