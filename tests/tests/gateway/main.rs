//! Whole gateways with real traffic, and the fixtures that they stand on.

mod fixtures;
