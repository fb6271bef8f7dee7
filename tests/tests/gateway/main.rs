//! Whole gateways with real traffic, and the fixtures that they stand on.

mod examples;
mod firewall;
mod fixtures;
mod learning;
mod scenarios;
