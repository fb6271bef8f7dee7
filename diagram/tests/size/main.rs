//! The bounds against the paper's formulas as printed, and the gate against trees counted by brute force.

mod bounds;
mod gate;
